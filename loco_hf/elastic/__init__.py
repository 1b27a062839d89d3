"""Going on after a node is lost, and taking in a new one. torchrun restarts the workers; this keeps their state.

`search.py` finds the snapshot to go on from, `keeper.py` restores it and takes new ones, and `trainer/` and `loop.py`
connect those two to the Trainer and to a loop of the user's own.
"""

FOLDER_NAME = "_loco-snapshots"
"""The default folder for snapshots, inside a run's output folder. The Trainer pushes no such name to the Hub."""
