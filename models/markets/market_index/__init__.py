"""A market index that chooses its own size (Trimborn and Härdle, 2018)."""

from .model import MarketIndex
from .results import IndexFit

__all__ = ["IndexFit", "MarketIndex"]
