"""A CIR short rate whose parameters change over time (Guo and Härdle, 2017)."""

from .model import AdaptiveCIR
from .results import CIRFit

__all__ = ["AdaptiveCIR", "CIRFit"]
