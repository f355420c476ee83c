"""The commands: parse, call the library, and say what to print."""

import lazy_loader

# cli.figures imports matplotlib, which only --plot needs.
__getattr__ = lazy_loader.attach(__name__, ["figures"])[0]
