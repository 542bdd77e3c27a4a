"""The implied correlation surface, and dispersion trading (Härdle and Silyakova 2016)."""

from .model import ImpliedCorrelation

__all__ = ["ImpliedCorrelation"]
