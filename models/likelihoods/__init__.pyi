from .regimes import regime_mixture as regime_mixture
