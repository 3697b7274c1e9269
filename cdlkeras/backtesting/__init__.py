"""Whether a model is worth shipping: its lists beside the baselines', on likes that came later."""
