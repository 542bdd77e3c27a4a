"""Adaptive stepwise regression over all interactions (Foster and Stine 2001)."""

from .model import AdaptiveStepwise

__all__ = ["AdaptiveStepwise"]
