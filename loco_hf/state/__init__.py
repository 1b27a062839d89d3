"""LoCo's own state, and its file in a checkpoint."""
