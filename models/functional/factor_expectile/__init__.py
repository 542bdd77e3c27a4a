"""Multivariate factorisable expectile regression (Chao, Härdle and Huang 2018)."""

from .model import FactorExpectileRegression

__all__ = ["FactorExpectileRegression"]
