"""Generalized additive and additive partially linear models."""

from .model import AdditiveModel

__all__ = ["AdditiveModel"]
