"""Readers, text handling and splits. No model code; `cdlkeras.Dataset` is the way in."""
