"""Ranking, metrics and baselines, in NumPy."""
