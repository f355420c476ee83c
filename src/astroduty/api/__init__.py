"""The public functions: each reads its input, then hands it to the layers below."""
