"""The adapter for FSDP2 (`fully_shard`), with or without replicas (HSDP)."""
