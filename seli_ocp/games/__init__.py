"""Ready-made games."""

from .seli import seli

__all__ = ["seli"]
