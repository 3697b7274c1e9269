"""One run of `fit`, and its parts."""
