"""Local steps under DDP and HSDP: keeping each step's traffic inside the replica group, and calling the rounds.

`training.py` follows the user's loop. The rounds themselves are in `loco_hf.rounds`.
"""
