"""Answers from a trained model, in NumPy."""
