"""Bayesian quantile regression (Dai, Härdle and Yu 2016), calibrated after Yang, Wang and He."""

from .model import QuantileRegression

__all__ = ["QuantileRegression"]
