"""Markov decision processes (MDPs) on grids of the covariance and of stored power, and their solution."""
