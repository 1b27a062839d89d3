"""The adapter for megatron-core's DistributedDataParallel."""
