"""Telling variability from noise: from measured fluxes to evidence about the true states."""
