"""Compressed all-gathers of sharded weights, for `weight_bits`."""
