from .quantile import check_loss as check_loss
from .regimes import regime_mixture as regime_mixture
