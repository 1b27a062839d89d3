"""FSDP1 (`FullyShardedDataParallel`)."""
