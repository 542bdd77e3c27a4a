"""Forecasts of counts over areas."""

from .model import SpatialCounts

__all__ = ["SpatialCounts"]
