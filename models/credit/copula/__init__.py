"""Portfolio credit loss under a factor copula (Lu, Chen and Härdle, 2017)."""

from .model import CopulaDefaultModel
from .results import CopulaDefaultFit

__all__ = ["CopulaDefaultFit", "CopulaDefaultModel"]
