"""Vector kernels built for AVX2."""
