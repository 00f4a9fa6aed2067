"""Kernels that every processor runs."""
