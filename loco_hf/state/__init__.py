"""LoCo's own training state, and the file that holds it in a checkpoint."""
