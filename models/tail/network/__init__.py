"""Tail-event driven networks."""

from .model import TailNetwork

__all__ = ["TailNetwork"]
