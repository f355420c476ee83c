"""The numerics of Betas and their mixtures: densities, quantiles, peaks."""
