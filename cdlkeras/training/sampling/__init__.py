"""The parts of the posterior sampler. `cdlkeras.callbacks.PosteriorSampling` runs them."""
