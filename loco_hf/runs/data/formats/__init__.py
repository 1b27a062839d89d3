"""One reader for each format of local file. They name the line of a fault, which those of `datasets` do not."""
