"""DDP (`DistributedDataParallel`)."""
