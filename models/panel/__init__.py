"""Panels: counts over areas, productivity of units and survey expectations."""
