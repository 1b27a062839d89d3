"""FSDP2 (`fully_shard`) and HSDP."""
