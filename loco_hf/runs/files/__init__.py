"""Where input comes from: users' text files, the Hub, and the files that we ship."""
