"""What the contract suite needs to know about a model: `CONTRACT`, in the model's test module."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Contract:
    """Every field refers to `example(small=True)`."""

    table: str
    """The constructor argument that holds the main table."""
    numeric: str
    """A numeric column of it, which the suite spoils."""
    units: dict
    """{column: factor}: a change of units."""
    scale_of: Callable = lambda label: 1.0
    """From a summary row's label to the factor by which that change multiplies it."""
    free_names: tuple = ()
    """Up to four columns whose names the user chooses."""
    fixed_names: tuple = ()
    """Columns whose names the model fixes; the constructor's `columns` can map them."""
    dated: bool = False
    """Whether the table is a series with a date index."""
    event: str | None = None
    """The 0/1 response column, if there is one."""
    predicts_from: str | None = None
    """If `predict` takes new rows like the table's: a numeric predictor among its columns."""
    refuses: tuple = ()
    """Which of loo, predict, add_posterior_predictive, prior_predictive, to_pymc don't apply."""
    fit: dict = field(default_factory=lambda: {"draws": 150, "tune": 150, "chains": 2})
    """The settings of a quick fit."""
    design: dict = field(default_factory=dict)
    """The arguments of a small `simulate`."""
