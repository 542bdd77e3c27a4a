"""Factor loadings in a hectic and a quiet state of the market (Lu, Chen and Härdle, 2017)."""

from .model import RegimeFactorLoadings
from .results import RegimeFit

__all__ = ["RegimeFactorLoadings", "RegimeFit"]
