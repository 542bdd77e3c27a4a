"""Leave-one-out cross-validation (PSIS-LOO) on the raw draws, and comparison of fits by it."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets.errors import FitWarning, InputError, NotApplicableError, listing, warn
from .draws import SAMPLE_DIMS, dataset
from .report.blocks import TableBlock, plain_text
from .report.render import render
from .threads import progress_bar

MOST_UNITS = 20_000
"""Past this many rows, LOO scores a random subsample: the same one for every fit to those rows."""
_CHUNK_CELLS = 5_000_000


@dataclass(frozen=True)
class Pointwise:
    """One outcome's log-likelihood, unit by unit."""

    dim: str
    """What is left out: "row", "cluster", "date"."""
    labels: pd.Index
    observed: np.ndarray
    """The outcome's data. Fits are comparable only where it is equal."""
    evaluate: Callable[[np.ndarray], np.ndarray]
    """From positions of units to their log-likelihood, shaped (chain, draw, unit)."""

    def labelled(self, units: np.ndarray) -> xr.DataArray:
        variables = {"value": ([self.dim], self.evaluate(units))}
        return dataset(variables, {self.dim: self.labels[units]})["value"]


class Loo(Mapping[str, Any]):
    """LOO for each outcome of a fit, such as each quantile level. `loo[name]` is ArviZ's result."""

    def __init__(
        self, outcomes: Mapping[str, Pointwise], stored: xr.Dataset | None, draws: int
    ) -> None:
        self._observed = {name: np.asarray(outcome.observed) for name, outcome in outcomes.items()}
        self._units = {name: len(outcome.labels) for name, outcome in outcomes.items()}
        self._results = {
            name: _score(outcome, None if stored is None else stored[name], draws)
            for name, outcome in outcomes.items()
        }
        for name, count in self.summary()["unreliable"].items():
            if count:
                warn(
                    f"LOO of {name} is unreliable for {count} influential units (high Pareto k). "
                    f"Find them in loo()[{name!r}].pareto_k, or compare on held-out data.",
                    FitWarning,
                )

    def __getitem__(self, name: str) -> Any:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self) -> pd.DataFrame:
        """Expected log predictive density of all units, scaled up if only some were `scored`."""
        rows = {
            name: {
                **{key: getattr(result, key) * self._scale(name) for key in ("elpd", "se", "p")},
                "units": self._units[name],
                "scored": result.n_data_points,
                "unreliable": int((result.pareto_k > result.good_k).sum()),
            }
            for name, result in self.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("outcome")

    @property
    def elpd(self) -> float:
        return self._only("elpd")

    @property
    def se(self) -> float:
        return self._only("se")

    def _only(self, column: str) -> float:
        if len(self) > 1:
            raise NotApplicableError(
                f"Each of {listing(self)} has its own {column}: see summary()."
            )
        return float(self.summary()[column].iloc[0])

    def _scale(self, name: str) -> float:
        return self._units[name] / self[name].n_data_points

    def __repr__(self) -> str:
        return plain_text(self.summary())

    def _repr_html_(self) -> str:
        return render("card.html", title="Leave-one-out", blocks=[TableBlock(self.summary())])


def _score(outcome: Pointwise, stored: xr.DataArray | None, draws: int) -> Any:
    import arviz_stats

    units = np.arange(len(outcome.labels))
    if units.size > MOST_UNITS:
        units = np.sort(np.random.default_rng(0).choice(units, MOST_UNITS, replace=False))
    parts = []
    with progress_bar(units.size, "LOO") as bar, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # Loo counts these itself.
        for chunk in np.array_split(units, min(units.size, -(-units.size * draws // _CHUNK_CELLS))):
            values = outcome.evaluate(chunk) if stored is None else stored.to_numpy()[..., chunk]
            group = xr.Dataset({"value": ((*SAMPLE_DIMS, outcome.dim), values)})
            ess = arviz_stats.ess(group["value"].sum(outcome.dim), method="mean", relative=True)
            tree = xr.DataTree.from_dict({"log_likelihood": group})
            reff = float(np.clip(np.nan_to_num(ess, nan=1.0), 0.05, 1))
            part = arviz_stats.loo(tree, pointwise=True, reff=reff)
            parts.append(replace(part, log_weights=None))
            bar.update(chunk.size)
    labels = dataset(
        {"i": ([outcome.dim], units)}, {outcome.dim: outcome.labels[units]}, draws=False
    )
    elpd_i, pareto_k = (
        labels["i"].copy(data=np.concatenate([getattr(part, key) for part in parts])).rename(key)
        for key in ("elpd_i", "pareto_k")
    )
    return replace(
        parts[0],
        elpd=float(elpd_i.sum()),
        se=float(np.sqrt(units.size * elpd_i.var())),
        p=float(sum(part.p for part in parts)),
        n_data_points=units.size,
        warning=any(part.warning for part in parts),
        elpd_i=elpd_i,
        pareto_k=pareto_k,
    )


class _Scored(Protocol):
    def loo(self) -> Loo: ...


def compare(fits: Mapping[str, _Scored]) -> pd.DataFrame:
    """Rank fits to the same data by LOO, best first, in ArviZ's comparison table.

    Fits that share several outcomes, such as quantile levels, are ranked within each, and the
    table's index is then (outcome, model).
    """
    import arviz_stats

    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(hasattr(f, "loo") for f in fits.values())
    ):
        raise InputError("compare takes two or more named fits: {'small': fit, 'large': other}.")
    scores = {name: fit.loo() for name, fit in fits.items()}
    first_name, first = next(iter(scores.items()))
    shared = [outcome for outcome in first if all(outcome in loo for loo in scores.values())]
    if not shared:
        held = "; ".join(f"{name!r} scores {listing(loo)}" for name, loo in scores.items())
        raise InputError(f"The fits share no outcome: {held}. Fit the same response and levels.")
    tables = {}
    for outcome in shared:
        for name, loo in scores.items():
            ours, theirs = loo._observed[outcome], first._observed[outcome]
            alike = loo._units[outcome] == first._units[outcome] and ours.shape == theirs.shape
            if not alike or not np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True):
                raise InputError(
                    f"{name!r} and {first_name!r} were not fitted to the same observations. "
                    "Fit both to the same rows, response and grouping."
                )
        results = {name: loo[outcome] for name, loo in scores.items()}
        table = arviz_stats.compare(results, round_to="none")
        table[["elpd", "p", "elpd_diff", "se", "dse"]] *= first._scale(outcome)
        tables[outcome] = table.rename_axis("model")
    return tables[shared[0]] if len(shared) == 1 else pd.concat(tables, names=["outcome"])
