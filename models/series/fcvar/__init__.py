"""The fractionally cointegrated VAR (Johansen and Nielsen, 2012)."""

from .model import FCVAR

__all__ = ["FCVAR"]
