"""Certified equilibria of continuous-time, finite-state mean-field games with many classes.

The public names are those of __init__.pyi. Each is imported on first use, so that the command can
show its help without loading CasADi.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
