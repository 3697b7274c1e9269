"""Regenerates the tables and plots in docs/: `python -m benchmarks --help`."""
