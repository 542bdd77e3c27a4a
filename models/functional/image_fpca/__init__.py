"""Functional PCA of 3D images, and risk-attitude classification (Chen, Härdle, He and Majer)."""

from .model import ImageFPCA

__all__ = ["ImageFPCA"]
