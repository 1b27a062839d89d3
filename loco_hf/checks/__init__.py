"""What LoCo verifies at install and while it runs."""
