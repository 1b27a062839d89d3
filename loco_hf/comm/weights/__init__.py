"""Compressed all-gathers of weights."""
