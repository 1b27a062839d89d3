"""`loco eval RUN --data FILE`: the loss and exact match on the rows of a data file, before and after training."""
