"""Change and trend in annual expectile curves (Burdejova, Härdle, Kokoszka and Xiong)."""

from .model import ExpectileCurveTrend

__all__ = ["ExpectileCurveTrend"]
