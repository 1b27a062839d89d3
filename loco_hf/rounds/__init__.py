"""Local steps: the rounds in which nodes that have trained apart come back to one model."""
