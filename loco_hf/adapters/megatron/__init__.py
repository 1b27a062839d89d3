"""megatron-core's DDP and distributed optimizer."""
