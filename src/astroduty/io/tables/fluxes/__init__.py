"""What each row measured: its flux and errors, whether it is a limit, and whether it is sound."""
