"""The fused CPU kernels, which Numba compiles."""
