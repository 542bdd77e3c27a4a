"""Daily-reset leveraged funds: shortfall from maximum convexity (Ginley, Scott and Ensor, 2015)."""

from .model import LeveragedETF
from .results import LeveragedETFFit

__all__ = ["LeveragedETF", "LeveragedETFFit"]
