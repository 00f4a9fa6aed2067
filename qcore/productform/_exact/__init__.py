"""Exact methods, from which each model takes its own."""

from qcore.productform._exact.solve import exact

__all__ = ["exact"]
