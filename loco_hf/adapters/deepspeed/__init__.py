"""The adapter for DeepSpeed's ZeRO stages 1, 2 and 3."""
