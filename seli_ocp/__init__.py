"""Certified equilibria of continuous-time, finite-state mean-field games with many classes.

The public names are those of __init__.pyi. Each is imported on first use, so that the command can
show its help without loading CasADi.
"""

import lazy_loader

from .results import drawing as _drawing

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _overview(result: object, baseline: object) -> object:
    """Draw the figure of a result's `plot()`. Matplotlib is loaded only by the first call."""
    from .plotting.overview import overview

    return overview(result, baseline)


_drawing.overview = _overview
