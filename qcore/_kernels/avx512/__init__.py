"""Vector kernels built for AVX-512."""
