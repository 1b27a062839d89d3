"""Access to input: users' text files, the Hub, installed libraries, and the files that the package ships."""
