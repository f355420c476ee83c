"""How a source's state depends on its earlier states."""
