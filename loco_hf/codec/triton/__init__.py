"""The fused CUDA and ROCm kernels, written in Triton."""
