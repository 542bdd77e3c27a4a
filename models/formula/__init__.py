"""Formulas: `syntax` makes one safe to evaluate, and `design` turns it into checked matrices."""

from .design import Design, Rows

__all__ = ["Design", "Rows"]
