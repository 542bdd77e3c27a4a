"""Downside risk and returns in a fractionally cointegrated VAR (Chen, Chiang and Härdle, 2018)."""

from .model import DownsideRiskFCVAR

__all__ = ["DownsideRiskFCVAR"]
