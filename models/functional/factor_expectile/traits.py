"""Does exposure to the factors predict an outside trait? The paper's sections 4.2.2 and 4.2.3."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ....datasets import options
from ....datasets.errors import InputError, listing, quote
from ....datasets.tables import as_table, numbers, require
from ....inference.draws import PROB, interval
from ....inference.plots import Figure, style
from ....inference.report.blocks import TableBlock, plain_text
from ....inference.report.render import render
from . import plots
from .classical import ClassicalFactors
from .results import FactorExpectileFit

type Trait = pd.Series | Mapping[Hashable, float]
type Source = FactorExpectileFit | ClassicalFactors

RESAMPLES = 1999
_SCORES = ["r2", "spearman", "kendall", "loo_spearman", "loo_kendall"]
_RIDGE = 1.0
"""A priori, one standard deviation of an exposure moves the trait by about one of its errors'."""


@dataclass(frozen=True, eq=False, repr=False)
class TraitRegression:
    """A trait on absolute loadings."""

    _coefficients: pd.DataFrame
    _predictions: pd.DataFrame
    _scores: pd.Series

    def coefficients(self) -> pd.DataFrame:
        """Least squares on the classical loadings: `estimate`, `se`, `lower` and `upper`. For fits,
        also the ridge posterior that carries the loadings' uncertainty: `posterior_mean` and so on.
        """
        return self._coefficients.copy()

    def predictions(self) -> pd.DataFrame:
        """Each subject's `trait`, `fitted` value, and the value `predicted` from the others."""
        return self._predictions.copy()

    def scores(self) -> pd.Series:
        """R² and both rank correlations in sample, and both when leaving one subject out. Without
        signal these last are negative on average, so judge them by `p_value`, from permutations.
        """
        return self._scores.copy()

    def plot(self) -> Figure:
        with style():
            return plots.trait(self._predictions)

    def _verdict(self) -> str:
        rank, p = self._scores[["loo_spearman", "p_value"]]
        return (
            f"Left out in turn, {len(self._predictions)} subjects are ranked with a Spearman "
            f"correlation of {rank:.2f} (p = {p:.3f})."
        )

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{plain_text(self._coefficients)}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._verdict(), blocks=[TableBlock(self._coefficients)])


@dataclass(frozen=True, eq=False, repr=False)
class TraitStudy:
    """Trait regressions over layouts, voxel quantiles, levels and numbers of factors."""

    _table: pd.DataFrame
    best: TraitRegression
    """The regression with the highest leave-one-out Spearman correlation."""

    def table(self) -> pd.DataFrame:
        """Each one's scores, NaN where some region has too few factors. `p_value` allows for the
        search: it is how often a shuffled trait did as well in any row.
        """
        return self._table.copy()

    def plot(self) -> Figure:
        with style():
            return plots.study(self._table)

    def _verdict(self) -> str:
        scores = self._table["loo_spearman"]
        layout, omega, tau, factors = scores.idxmax()
        return (
            f"The best of {scores.count()} regressions (layout {layout}, omega {omega:g}, tau "
            f"{tau:g}, factors {factors}) has a leave-one-out Spearman correlation of "
            f"{scores.max():.2f}. Allowing for the search, p = {self.best._scores['p_value']:.3f}."
        )

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{plain_text(self._table)}"

    def _repr_html_(self) -> str:
        return render("card.html", title=self._verdict(), blocks=[TableBlock(self._table)])


def trait_regression(
    trait: Trait,
    fits: Source | Mapping[str, Source],
    *,
    factors: int = 1,
    tau: float | None = None,
    prob: float = PROB,
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> TraitRegression:
    """Regress one value for each subject on the absolute loadings of the first `factors` factors.

    `fits` is a fit or a `classical()` result, or several by region. Each series is a subject,
    unless the model has `subjects`. `tau` is by default the lowest fitted level. The p-value
    comes from `resamples` permutations of the trait.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"loading": fits}
    if not named or not all(
        isinstance(x, FactorExpectileFit | ClassicalFactors) for x in named.values()
    ):
        raise InputError("fits must be fits or classical() results of FactorExpectileRegression.")
    factors, prob = options.integer("factors", factors), options.probability("prob", prob)
    rng, values = np.random.default_rng(options.integer("seed", seed, 0)), _values(trait)
    classical = {
        name: x.model.classical() if isinstance(x, FactorExpectileFit) else x
        for name, x in named.items()
    }
    tau = next(iter(classical.values()))._at(tau).tau
    design = _design(values, {name: exposures(x, tau) for name, x in classical.items()}, factors)
    null = _null(design, _shuffles(values, resamples, rng))
    result = _regress(values, design, null, prob)
    sampled = [x for x in named.values() if isinstance(x, FactorExpectileFit)]
    if len(sampled) == len(named):
        count = min(fit._draw_count for fit in sampled)
        columns = [_drawn_exposures(x, values.index, tau, factors, count, rng) for x in sampled]
        draws = _ridge_draws(np.concatenate(columns, axis=2), values.to_numpy(), rng)
        summary = [draws.mean(axis=0), draws.std(axis=0), *interval(draws, prob)]
        for name, column in zip(("mean", "sd", "lower", "upper"), summary, strict=True):
            result._coefficients[f"posterior_{name}"] = column
    return result


def exposures(classical: ClassicalFactors, tau: float) -> pd.DataFrame:
    """Each subject's mean absolute loading on each factor."""
    loadings = classical.loadings(tau=tau).abs()
    return loadings.groupby(np.array(classical._subjects or loadings.index), sort=False).mean()


def check_study(trait: Trait, regions: Mapping[str, Any], resamples: int) -> None:
    options.integer("resamples", resamples, 19)
    if not isinstance(regions, Mapping) or not regions:
        raise InputError("regions must map each region's name to {subject: scans × voxels}.")
    values = _values(trait)
    for name, voxels in regions.items():
        if not isinstance(voxels, Mapping):
            raise InputError(f"Region {quote(name)} must map each subject to scans × voxels.")
        _require_subjects(values, pd.Index(map(str, voxels)), name)


def study(
    trait: Trait,
    found: Mapping[tuple[str, float, str], Mapping[float, pd.DataFrame]],
    resamples: int,
    seed: int,
) -> TraitStudy:
    """From the exposures at each layout, omega, region and tau to the table."""
    values, rng = _values(trait), np.random.default_rng(options.integer("seed", seed, 0))
    layouts, omegas, regions = (list(dict.fromkeys(part)) for part in zip(*found, strict=True))
    cells = list(product(layouts, omegas, next(iter(found.values())), (1, 2)))
    designs, refusals = {}, []
    for cell in cells:
        try:
            by_region = {name: found[*cell[:2], name][cell[2]] for name in regions}
            designs[cell] = _design(values, by_region, cell[3])
        except InputError as reason:
            refusals.append(reason)
    if not designs:
        raise refusals[0]
    shuffled = _shuffles(values, resamples, rng)
    null = np.max([_null(design, shuffled) for design in designs.values()], axis=0)
    results = {cell: _regress(values, design, null, PROB) for cell, design in designs.items()}
    index = pd.MultiIndex.from_tuples(cells, names=["layout", "omega", "tau", "factors"])
    table = pd.DataFrame({cell: one._scores for cell, one in results.items()}).T.reindex(index)
    return TraitStudy(table, results[table["loo_spearman"].idxmax()])


def _values(trait: Trait) -> pd.Series:
    if not isinstance(trait, pd.Series | Mapping):
        raise InputError("trait must be a Series or a mapping, with one value for each subject.")
    table = as_table(pd.Series(trait).rename(index=str).to_frame("trait"), "trait")
    values = pd.Series(numbers(table, "trait"), table.index.rename("subject"), name="trait")
    require(values, ~values.index.duplicated(), "must list each subject once", "Keep one value")
    if values.nunique() < 2:
        raise InputError(
            f"The trait is {values.iloc[0]:g} for every subject. Give one that varies."
        )
    return values


def _require_subjects(values: pd.Series, known: pd.Index, name: str) -> None:
    if (absent := values.index.difference(known)).size:
        raise InputError(
            f"The trait has the subjects {listing(absent, 5)}, which {quote(name)} lacks: it has "
            f"{listing(known, 5)}. Label the trait by those names, or drop these subjects."
        )


def _design(values: pd.Series, by_region: Mapping[str, pd.DataFrame], factors: int) -> pd.DataFrame:
    columns = {"Intercept": np.ones(len(values))}
    for name, table in by_region.items():
        _require_subjects(values, table.index, name)
        if table.shape[1] < factors:
            raise InputError(
                f"The fitted rank of {quote(name)} is {table.shape[1]}, so its loadings on factor "
                f"{factors} are arbitrary. Use fewer factors, or a smaller penalty."
            )
        columns |= {f"{name}[{k}]": table.loc[values.index, k] for k in range(1, factors + 1)}
    design = pd.DataFrame(columns, values.index)
    if len(design) < len(columns) + 3:
        raise InputError(
            f"{len(design)} subjects are too few for {len(columns)} coefficients. Use fewer "
            "regions or factors."
        )
    if np.linalg.matrix_rank(design) < len(columns) or np.diag(_hat(design)).max() > 1 - 1e-9:
        raise InputError("The exposures are collinear over these subjects. Leave a region out.")
    return design


def _hat(design: pd.DataFrame) -> np.ndarray:
    basis = np.linalg.qr(design.to_numpy())[0]
    return np.asarray(basis @ basis.T)


def _left_out(hat: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each subject's least-squares prediction from the others. Subjects run along the last axis."""
    return np.asarray(y - (y - y @ hat) / (1 - np.diag(hat)))


def _shuffles(values: pd.Series, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permuted(np.tile(values, (options.integer("resamples", count, 19), 1)), axis=1)


def _null(design: pd.DataFrame, shuffled: np.ndarray) -> np.ndarray:
    """The leave-one-out Spearman correlation of each shuffled trait."""
    ranks = stats.rankdata([shuffled, _left_out(_hat(design), shuffled)], axis=-1)
    return np.asarray(stats.zscore(ranks, axis=-1).prod(axis=0).mean(axis=-1))


def _regress(
    values: pd.Series, design: pd.DataFrame, null: np.ndarray, prob: float
) -> TraitRegression:
    y, hat, inverse = values.to_numpy(), _hat(design), np.linalg.pinv(design.to_numpy())
    fitted, predicted, dof = hat @ y, _left_out(hat, y), len(y) - design.shape[1]
    estimate, squares = inverse @ y, ((y - fitted) ** 2).sum()
    se = np.sqrt(squares / dof * (inverse**2).sum(axis=1))
    reach = special.stdtrit(dof, (1 + prob) / 2) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    pairs = product((fitted, predicted), (stats.spearmanr, stats.kendalltau))
    ranked = [measure(y, guess).statistic for guess, measure in pairs]
    scores = pd.Series([1 - squares / (len(y) * y.var()), *ranked], _SCORES)
    scores["p_value"] = (1 + (null >= scores["loo_spearman"] - 1e-12).sum()) / (1 + len(null))
    predictions = values.to_frame().assign(fitted=fitted, predicted=predicted)
    return TraitRegression(pd.DataFrame(columns, design.columns), predictions, scores)


def _drawn_exposures(
    fit: FactorExpectileFit,
    subjects: pd.Index,
    tau: float,
    factors: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(draw, subject, factor). Draws are shuffled, since fits may share their seed."""
    loadings = fit._draws("loading", tau)[:, :factors]
    if loadings.shape[1] < factors:
        raise InputError(f"A fit has fewer than {factors} factors. Raise its max_factors.")
    owners = np.array(fit.model._subjects or fit.model._panel.series)
    members = subjects.to_numpy(dtype=str)[:, None] == owners
    chosen = np.abs(loadings[rng.permutation(len(loadings))[:count]])
    return np.asarray(members / members.sum(axis=1, keepdims=True) @ chosen.mT)


def _ridge_draws(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One conjugate draw of the intercept and slopes for each draw of the exposures `x`."""
    centre, spread = x.mean(axis=1), x.std(axis=1)
    x, centred = (x - centre[:, None]) / spread[:, None], y - y.mean()
    factor = np.linalg.cholesky(x.mT @ x + _RIDGE * np.eye(x.shape[2]))
    half = np.linalg.solve(factor, (x.mT @ centred)[..., None])
    squares = centred @ centred - (half**2).sum(axis=(1, 2))
    sd = np.sqrt(squares / rng.chisquare(len(y) - 1, len(x)))
    noise = sd[:, None, None] * rng.standard_normal(half.shape)
    slopes = np.linalg.solve(factor.mT, half + noise)[..., 0] / spread
    level = rng.normal(y.mean(), sd / np.sqrt(len(y)))
    return np.column_stack([level - np.vecdot(slopes, centre), slopes])
