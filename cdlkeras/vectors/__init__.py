"""The base of the score: from U and V to two vectors whose inner product ranks."""
