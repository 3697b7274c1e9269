"""Exports that are used without cdlkeras."""
