"""`loco train`: starting the workers, their model and Trainer, and the run's folder."""
