"""`loco doctor`: measure this cluster, check LoCo on it, and say which setting to use."""
