"""Tuning a model's rates, by simulation or from a live system's measurements."""

from qcore.productform._optimize.offline import optimize

__all__ = ["optimize"]
