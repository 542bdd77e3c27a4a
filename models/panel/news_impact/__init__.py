"""News and household expectations: Wang, Sheen, Trück, Chao and Härdle (2018)."""

from .model import NewsImpact

__all__ = ["NewsImpact"]
