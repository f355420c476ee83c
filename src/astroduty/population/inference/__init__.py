"""Quadrature, the sampler, diagnostics, and the differences between PyMC 5 and 6."""
