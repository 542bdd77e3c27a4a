"""Localised temperature risk and weather derivatives (Härdle, López Cabrera, Okhrin and Wang)."""

from .model import LocalTemperature

__all__ = ["LocalTemperature"]
