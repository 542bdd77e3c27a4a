"""Model confidence bounds for variable selection (Li, Luo, Ferrari, Hu and Qin 2019)."""

from .model import ModelConfidenceBounds

__all__ = ["ModelConfidenceBounds"]
