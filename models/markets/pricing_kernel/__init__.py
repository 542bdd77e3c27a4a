"""The risk-neutral density and the pricing kernel (Belomestny, Härdle and Krymova 2017)."""

from .model import PricingKernel

__all__ = ["PricingKernel"]
