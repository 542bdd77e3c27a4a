"""Judge scores for a 0/1 event on held-out rows: ranking, lift and calibration, with intervals."""

from .ranking import Ranking, accuracy_ratio
from .scores import Validation, validate_scores

__all__ = ["Ranking", "Validation", "accuracy_ratio", "validate_scores"]
