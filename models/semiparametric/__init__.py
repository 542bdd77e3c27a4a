"""Semiparametric regression: effects whose shape is learned from the data."""
