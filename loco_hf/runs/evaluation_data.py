"""The path by which lm-eval task files name `load_splits`."""

from loco_hf.runs.evaluation.local_data import load_splits

__all__ = ["load_splits"]
