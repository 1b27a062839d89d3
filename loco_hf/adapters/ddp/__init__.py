"""The adapter for torch's DistributedDataParallel."""
