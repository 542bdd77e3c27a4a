"""Analysis of deviance for generalized partially linear models."""

from .model import PartiallyLinearDeviance

__all__ = ["PartiallyLinearDeviance"]
