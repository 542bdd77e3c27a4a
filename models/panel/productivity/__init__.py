"""Productivity of research units: fixed-effects panels, and performance indicators."""

from .indicators import research_indicators
from .model import PanelProductivity

__all__ = ["PanelProductivity", "research_indicators"]
