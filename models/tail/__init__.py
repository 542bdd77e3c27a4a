"""Tail risk: conditional quantiles and how they pass between firms."""
