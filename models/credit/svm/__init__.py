"""Company rating with support vector machines (Moro, Härdle and Schäfer, 2017)."""

from .model import SVMRating

__all__ = ["SVMRating"]
