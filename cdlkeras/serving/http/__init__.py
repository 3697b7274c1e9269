"""`cdlkeras serve`: a thin layer over `Recommender`. It needs no Keras."""
