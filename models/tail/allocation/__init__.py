"""Tail-event driven asset allocation (Härdle, Lee, Nasekin, Ni and Petukhina 2015)."""

from .model import TailAllocation

__all__ = ["TailAllocation"]
