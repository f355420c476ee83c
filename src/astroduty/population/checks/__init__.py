"""Predictive checks, comparisons, ranks and calibration: written once, for any class model."""
