"""The class models: one module each, behind the interface in `model`."""
