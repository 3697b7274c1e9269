"""The parts of training: the solver, epochs of gradient steps, tuning and sampling."""
