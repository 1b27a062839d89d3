"""What LoCo tells the user: the line at install, and the figures in the training logs."""
