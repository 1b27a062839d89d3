"""From a user's files or a Hub data set to token ids and labels."""
