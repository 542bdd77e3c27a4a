from .asymmetric import composite_quantile_loss as composite_quantile_loss
from .asymmetric import expectile_loss as expectile_loss
from .defaults import default_counts as default_counts
from .hinge import hinge_loss as hinge_loss
from .quantile import check_loss as check_loss
from .regimes import regime_mixture as regime_mixture
from .squared import weighted_squared_loss as weighted_squared_loss
