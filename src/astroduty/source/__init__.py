"""One source at a time: priors, the posterior, prediction, the bootstrap and planning."""
