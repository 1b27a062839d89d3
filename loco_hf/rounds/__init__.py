"""Local steps: replica groups train on their own, and agree on one model again in a round every few steps.

A replica group is the set of ranks that average their gradients in every step; normally it is one node. Its
delta, or pseudo-gradient, is its weights minus the common weights from which it began the round. A round averages
the groups' deltas through the compressed exchange, and applies the mean in an outer step, as DiLoCo does.

Read `round.py` first: it has a round from top to bottom. `sync.py` and `overlap.py` only decide when its phases run.
"""
