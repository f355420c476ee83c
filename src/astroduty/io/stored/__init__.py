"""What the package writes and ships: prior.json, posterior.nc and the bundled data."""
