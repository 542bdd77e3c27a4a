"""Rare-event prediction with monotone models (Ginley, chapters 3 and 4)."""

from .model import RareEventClassifier

__all__ = ["RareEventClassifier"]
