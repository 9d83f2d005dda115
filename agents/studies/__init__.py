"""Comparisons, the leaderboard, sweeps, reports and the paper's figures."""
