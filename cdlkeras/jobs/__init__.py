"""Whole jobs around `fit`: resuming it, training afresh, and the search over the lambdas."""
