"""What the ranker weighs, a family to a file. `registry` lists them all."""
