"""The path by which programs import `ShardedAdafactor`."""

from loco_hf.runs.training.adafactor import ShardedAdafactor

__all__ = ["ShardedAdafactor"]
