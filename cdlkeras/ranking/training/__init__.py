"""Learns the ranker's weights from held-out likes. `stages` has the plan. It needs no Keras."""
