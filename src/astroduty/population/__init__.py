"""A class of sources: likelihood, quadrature, PyMC models, the fit and its checks."""
