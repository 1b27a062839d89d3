"""One file for each host trainer that has a way in of its own. Each imports its host."""
