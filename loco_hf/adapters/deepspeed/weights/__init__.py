"""`weight_bits` under DeepSpeed."""
