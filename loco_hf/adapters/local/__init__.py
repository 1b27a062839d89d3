"""Local steps: keeping a wrapper's traffic, and its drivers', inside the node between rounds."""
