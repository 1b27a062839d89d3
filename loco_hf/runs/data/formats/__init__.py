"""One reader for each format of local file. Unlike those of `datasets`, they name the line of an error."""
