"""Schedulers that compute their decision, and the paper's analysis."""

from baselines.registry import make, names

__all__ = ["make", "names"]
