"""Compressed collectives over a process group, and the error state that they keep for each parameter."""
