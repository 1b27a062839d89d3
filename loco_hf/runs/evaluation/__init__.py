"""`loco eval` and `loco report`: scoring models with lm-eval, and comparing runs."""
