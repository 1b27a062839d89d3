"""The work of `loco train`: starting the workers, building their model and Trainer, and writing the run's folder."""
