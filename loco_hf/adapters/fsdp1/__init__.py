"""The adapter for FSDP1, torch's FullyShardedDataParallel."""
