"""The penalised-spline posterior that the additive and partially linear models share."""

from .regression import ENGINES, STATES, SplineRegression, default_priors

__all__ = ["ENGINES", "STATES", "SplineRegression", "default_priors"]
