"""The extended single-index model with missing responses (Wang, Zhang and Härdle, 2016)."""

from .model import SingleIndexModel

__all__ = ["SingleIndexModel"]
