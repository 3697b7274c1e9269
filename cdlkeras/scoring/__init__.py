"""The score as a sum of named terms, one a file, and how their weights are learned."""
