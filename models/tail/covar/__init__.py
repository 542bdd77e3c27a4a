"""Single-index CoVaR with many covariates."""

from .model import SingleIndexCoVaR

__all__ = ["SingleIndexCoVaR"]
