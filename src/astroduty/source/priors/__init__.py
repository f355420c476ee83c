"""What is believed of each source before its own data: shared, by covariates, or robust."""
