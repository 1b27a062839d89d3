"""The fused CUDA and ROCm kernels."""
