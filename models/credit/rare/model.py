"""Rare-event prediction with monotone models: Ginley's thesis, chapters 3 and 4.

The posterior models the labels themselves, with the thesis's two ideas: monotone risk, and a cheap
majority class. With r the predictors' ranks and I monotone splines,

    logit π = α + u[period] + Σ w[j, k] I_k(r_j) + Σ v[j, l] r_j² r_l²,    w, v ≥ 0.

A non-event is kept with probability s(x), and every kept row has the offset -log s(x).
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from .... import datasets
from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError, listing, warn
from ....datasets.tables import Table, complete_rows, refuse_leaks
from ....inference.draws import coordinate, dataset
from ....inference.engines import run_chains, run_nuts
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...formula import Design
from ...formula.design import Rows
from ...priors import Prior, Priors, resolve_priors
from . import features, simulate
from .backtest import ALL_METHODS, EventBacktest, run_backtest
from .basis import QUANTILES, SPLINES, Basis, Subsample, subsample
from .cases import Cases, Labels, horizon_labels, read_dates, read_signs
from .classical import ClassicalRareEvents, read_settings
from .forecast import Forecaster
from .results import RareEventFit
from .sampler import Target, surrogate_chain

_LEAST_EVENTS = 5
_MOST_DIRECTED = 30
_PRIORS = {
    "shift": Prior("Normal", mu=0, sigma=2),
    "tau": Prior("HalfNormal", sigma=0.5),
    "tau_v": Prior("HalfNormal", sigma=0.2),
    "slope": Prior("Normal", mu=0, sigma=1),
    "sigma_u": Prior("HalfNormal", sigma=0.5),
}


class RareEventClassifier(Model[RareEventFit]):
    """Which of very many rows will fail, when events are few and each predictor has a direction?

    Parameters
    ----------
    formula, data
        Such as `"failed ~ leverage + np.log(size)"`. In a panel, a row's response says whether
        the firm fails in the period after the row's date.
    directions
        `{term: "+" or "-"}`, or one sign for all. Terms left out are linear, with either sign.
    event
        The value of the response that is the event; by default 1, True or "yes".
    firm, date
        The columns that make the table a panel. Each distinct date is a period with an effect
        of its own. With both, rows after a firm's first event are removed.
    horizon
        Predict failure in the period this many ahead, given survival until it begins.
    subsample, data_seed
        From 10,000 rows on, the posterior keeps about this many non-events for each event; None
        keeps all. The subsample is part of the model, so it has a seed of its own.
    bandwidth, penalty
        For `classical()`: the multiple ν of Scott's bandwidths, or "rule" or "cv" to choose it;
        and the rule's λ, or "cv" to choose that.
    link, variant, leave_out
        For `classical()`: "probit" or "logit"; which points join the events in the regression;
        and whether a row, or its firm, is left out of its own label. The thesis leaves it in.
    missing
        "raise", or "drop" to leave out incomplete rows.
    priors
        Changes to `shift` (the intercept less the base rate's logit), `tau`, `tau_v`, `slope`
        (per standard deviation of an undirected term) and `sigma_u`.
    """

    about: ClassVar[About] = About(
        title="Rare-event classifier",
        family="credit",
        question="Which rows are likeliest to fail, when events are rare and directions known?",
        paper=(
            "Ginley, M., PhD thesis, Rice University, chapters 3 and 4. Its baseline is Campbell, "
            "Hilscher and Szilagyi (2011), Predicting financial distress and the performance of "
            "distressed stocks, Journal of Investment Management 9(2)."
        ),
        departures=(
            "The posterior is a monotone spline logit on the labels themselves, with an offset "
            "for subsampling. The thesis regresses smoothed labels, which gives no calibrated "
            "probabilities.",
            "By default a row, or its whole firm, is left out of its own smoothed label.",
            "Bagged monotone boosted trees stand in for monotone BART.",
            "Bandwidths use standard deviations, and the rule's penalty is the unsquared norm.",
            "The baseline's standard errors are clustered by firm and by period.",
        ),
        coverage=(
            "A direction rules out an effect of zero. In simulations where every predictor "
            "mattered, 90% intervals held the effects 92% of the time: 80% for the strongest, and "
            "up to 98% for weak ones and for the spread between periods.",
            "Where half had no effect, they held under half of the effects, and 75 to 80% of the "
            "rows' probabilities. Give a direction only to predictors known to matter.",
        ),
        engines={
            "surrogate": Engine(
                "Slice moves on a Gaussian stand-in for the likelihood, accepted on the exact one."
            ),
            "nuts": Engine("NUTS on the PyMC form, with non-centred scales.", tune=1000),
        },
    )

    mta_features = staticmethod(features.mta_features)
    mme_features = staticmethod(features.mme_features)

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        directions: Mapping[str, Any] | str | None = None,
        event: object = None,
        firm: str | None = None,
        date: str | None = None,
        horizon: int = 1,
        subsample: float | None = 5,
        data_seed: int = 0,
        bandwidth: float | str = 3.5,
        penalty: float | str = 1e-5,
        link: str = "probit",
        variant: str = "A2",
        leave_out: bool = True,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        given = locals()
        arguments = {name: given[name] for name in self._parameters() if name != "priors"}
        self._firm, self._date = firm, date
        self._horizon = options.integer("horizon", horizon)
        if self._horizon > 1 and (firm is None or date is None):
            raise InputError(f"horizon={horizon} follows firms through time: give firm and date.")
        self._ratio = None if subsample is None else options.number("subsample", subsample, 1)
        self._seed = options.integer("data_seed", data_seed, 0)
        self._keys = [name for name in (firm, date) if name is not None]
        self._design = design = Design(
            formula, data, missing=missing, also=self._keys, binary=True, event=event
        )
        if design.event is None or not design.intercept or len(design.columns) < 2:
            raise InputError(
                f"The formula {formula!r} needs a plain column as its response, an intercept and "
                "at least one predictor, as in 'failed ~ leverage'."
            )
        names = design.columns[1:]
        signs = read_signs(directions, names)
        if np.count_nonzero(signs) > _MOST_DIRECTED:
            raise InputError(
                f"{np.count_nonzero(signs)} predictors have a direction, and every pair of them "
                f"gets a term. Give at most {_MOST_DIRECTED} a direction; about ten is best."
            )
        notes = list(design.notes)
        self._rows, self._cases = self._read_cases(names, signs, notes)
        self._settings = read_settings(arguments, len(self._cases.y))
        if free := [name for name, sign in zip(names, signs, strict=True) if not sign]:
            notes.append(f"Without a direction, and so linear: {listing(free)}.")
        arguments["data"] = design.source
        if isinstance(directions, Mapping):
            arguments["directions"] = dict(directions)
        super().__init__(arguments, resolve_priors(_PRIORS, priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Lending Club's loans of early 2016, of which 5% went bad."""
        loans = datasets.load("lending_club")
        if small:
            loans = loans.head(800).assign(bad=(loans["Class"] == "bad").astype(int))
            directions = {"int_rate": "+", "annual_inc": "-", "inq_last_12m": "+"}
            return cls(f"bad ~ {' + '.join(directions)}", loans, directions=directions)
        terms = "int_rate np.log1p(annual_inc) inq_last_6mths all_util open_il_12m inq_last_12m"
        terms += " revol_util np.log(funded_amnt)"
        directions = dict.fromkeys(terms.split(), "+") | {"np.log1p(annual_inc)": "-"}
        return cls(f"Class ~ {' + '.join(directions)}", loans, directions=directions, event="bad")

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        firms: int = 5000,
        months: int = 100,
        rate: float = 0.001,
        sigma_u: float = 0.3,
        weak: float = 0.0,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A monthly panel whose log odds are 0.5·x1 + 0.8·x2⁺ + 0.4·x3⁺·x4⁺ + weak·(x5 + … + x8).

        `settings` go to the constructor. A true effect of zero lies on the edge of what a
        direction allows, so no equal-tailed interval can hold it.
        """
        table = simulate.simulate_panel(
            seed,
            options.integer("firms", firms),
            options.integer("months", months),
            options.probability("rate", rate),
            options.number("sigma_u", sigma_u, 0, 10, closed=True),
            options.number("weak", weak, 0, 10, closed=True),
        )
        settings = {"directions": "+", "firm": "firm", "date": "month", **settings}
        model = cls(simulate.FORMULA, table, **settings)
        effects = simulate.true_effects(model._cases.x[model._cases.y], model._basis.span(), weak)
        return model, {"effect": effects} | ({"sigma_u": sigma_u} if model._date else {})

    def classical(self) -> ClassicalRareEvents:
        """The baseline logit, and the thesis's monotone regression on smoothed labels."""
        return ClassicalRareEvents(self)

    def backtest(
        self,
        start: Any = None,
        *,
        step: int = 1,
        gap: int = 0,
        methods: Sequence[str] = ALL_METHODS,
        baseline: "RareEventClassifier | None" = None,
        seed: int = 0,
        workers: int | None = None,
        progress: bool = True,
    ) -> EventBacktest:
        """Refit on an expanding window, and forecast each period from what was known on its date.

        Parameters
        ----------
        start
            The first date to forecast from; by default two thirds of the way through.
        step, gap
            Periods between refits, and periods by which responses are known late. The horizon is
            allowed for without a gap.
        methods
            Any of "posterior", "logit", "smoother", "unconstrained" and "monotone".
        baseline
            A model of the same firms on other predictors, such as `mta_features`. Its logit joins
            the comparison, which then covers the rows that both models hold.
        seed, workers, progress
            As in `riskzoo.run`.
        """
        if self._date is None:
            raise NotApplicableError("A backtest needs date=. Without dates, use fit.validate().")
        if not isinstance(baseline, RareEventClassifier | None):
            raise InputError("baseline must be another RareEventClassifier, on the same firms.")
        return run_backtest(self, start, step, gap, methods, baseline, seed, workers, progress)

    def to_pymc(self) -> Any:
        """The posterior on the kept rows, with their offsets."""
        import pymc as pm
        import pytensor.tensor as pt

        cases, (rows, offset), priors = self._cases, self._kept, self.priors
        coords = {dim: coordinate(labels) for dim, labels in self._coords().items() if len(labels)}
        with pm.Model(coords=coords) as model:
            base = pm.Data("base", special.logit(cases.y.mean()))
            parts = [pm.Deterministic("alpha", base + priors["shift"].to_pymc("shift"))[None]]
            if "directed" in coords:
                tau, dims = priors["tau"].to_pymc("tau", dims="directed"), ("directed", "spline")
                w = tau[:, None] * pm.HalfNormal("w_unit", dims=dims)
                parts.append(pm.Deterministic("w", w, dims=dims).ravel())
            if "pair" in coords:
                v = priors["tau_v"].to_pymc("tau_v") * pm.HalfNormal("v_unit", dims="pair")
                parts.append(pm.Deterministic("v", v, dims="pair"))
            if "undirected" in coords:
                parts.append(priors["slope"].to_pymc("slope", dims="undirected"))
            theta = pm.Deterministic("theta", pt.concatenate(parts))
            x = pm.Data("x", self._basis.expand(cases.x[rows]))
            score = x @ theta + pm.Data("offset", offset)
            if "period" in coords:
                u = priors["sigma_u"].to_pymc("sigma_u") * pm.Normal("u_unit", dims="period")
                score += pm.Deterministic("u", u, dims="period")[pm.Data("at", cases.periods[rows])]
            pm.Bernoulli("event", logit_p=score, observed=pm.Data("y", cases.y[rows].astype(int)))
        return model

    # The rows.

    def _labels(self, table: pd.DataFrame) -> Labels:
        """Horizon labels for any table like the training one. Incomplete rows still hold events."""
        keys = [self._design.response, *self._keys]
        seen = complete_rows(table[keys], "drop")
        events = (table[keys[0]] == self._design.event).to_numpy()
        if self._firm is None or self._date is None:
            return Labels(np.ones(len(table), bool), seen, events)
        history, labels = table.loc[seen, keys], np.zeros((3, len(table)), bool)
        labels[0] = True
        labels[:, seen] = horizon_labels(
            history[self._firm], read_dates(history, self._date), events[seen], self._horizon
        )
        return Labels(*labels)

    def _read_cases(
        self, names: list[str], signs: np.ndarray, notes: list[str]
    ) -> tuple[np.ndarray, Cases]:
        """The labelled rows, and their positions in the source table."""
        design = self._design
        source, labels = design.source, self._labels(design.source)
        complete = complete_rows(source[design.predictors + self._keys], "drop")
        complete &= complete_rows(source[[design.response]], "drop")
        if late := int((~labels.alive).sum()):
            notes.append(
                f"Removed {late:,} rows that follow their firm's first event. The response must "
                "mark failure in the next period only: use horizon= to look further."
            )
            warn(notes[-1])
        if lost := int((complete & labels.alive & ~labels.known).sum()):
            notes.append(f"{lost:,} rows have no label: the firm is not seen at the horizon.")
        rows, usable = np.flatnonzero(complete & labels.known), labels.known[complete]
        y, table = labels.y[rows], design.table if usable.all() else design.table[usable]
        if min(y.sum(), (~y).sum()) < _LEAST_EVENTS:
            raise InputError(
                f"Column {design.response!r} leaves {y.sum():,} events and {(~y).sum():,} "
                f"non-events to learn from. At least {_LEAST_EVENTS} of each are needed."
            )
        x = design.x[:, 1:] if usable.all() else design.x[usable, 1:]
        for name, column in zip(names, x.T, strict=True):
            if np.ptp(column) == 0:
                raise InputError(f"{name!r} is {column[0]:g} in every labelled row. Remove it.")
        refuse_leaks(table[design.predictors], y)
        groups = np.arange(len(y)) if self._firm is None else pd.factorize(table[self._firm])[0]
        periods, dates = np.zeros(len(y), int), None
        if self._date is not None:
            periods, dates = pd.factorize(read_dates(table, self._date), sort=True)
        notes.append(f"{len(y):,} rows hold {y.sum():,} events, a rate of {100 * y.mean():.3g}%.")
        if y.mean() > 0.5:
            warn(f"Most rows are events. If {design.response!r} marks survival, pass event=.")
        return rows, Cases(x, y, names, signs, groups, periods, dates)

    @property
    def _index(self) -> pd.Index:
        return self._design.source.index[self._rows]

    def _encode(self, data: Table | None, *, flag: bool = True) -> Rows:
        """New rows without the intercept's column; by default the labelled training rows."""
        if data is None:
            table = self._design.source.iloc[self._rows]
            return Rows(self._cases.x, table.index, np.zeros(len(table), bool), table)
        rows = self._design.encode(data, flag=flag)
        return rows._replace(x=rows.x[:, 1:])

    def _options(self) -> dict[str, Any]:
        """What builds this model on other rows. Nothing in it was learned from the data."""
        given = {name: value for name, value in self._arguments.items() if name != "data"}
        return given | {"event": self._design.event, "priors": self.priors}

    # The posterior.

    @cached_property
    def _basis(self) -> Basis:
        return Basis.learn(self._cases)

    @cached_property
    def _kept(self) -> Subsample:
        return subsample(self._cases, self._basis, self._ratio, self._seed)

    def _coords(self) -> dict[str, Any]:
        names, basis, dates = self._cases.names, self._basis, self._cases.dates
        return {
            "predictor": names,
            "directed": [names[j] for j in basis.directed],
            "undirected": [names[j] for j in np.flatnonzero(basis.signs == 0)],
            "pair": [f"{names[j]} × {names[k]}" for j, k in basis.pairs],
            "spline": range(1, SPLINES + 1),
            "quantile": QUANTILES,
            "period": [] if dates is None else dates,
        }

    def _target(self) -> Target:
        cases, basis, priors = self._cases, self._basis, self.priors
        order = np.argsort(cases.periods[self._kept.rows], kind="stable")
        rows, offset = (part[order] for part in self._kept)
        precision, mean = np.zeros((2, len(basis.centre)))
        for where, name in ((slice(1), "shift"), (slice(basis.bounds[-1], None), "slope")):
            precision[where], mean[where] = priors[name]["sigma"] ** -2, priors[name]["mu"]
        mean[0] += special.logit(cases.y.mean())
        scales = ["tau"] * len(basis.directed) + ["tau_v"] * bool(basis.pairs)
        return Target(
            basis.expand(cases.x[rows]),
            cases.y[rows].astype(float),
            offset,
            np.searchsorted(cases.periods[rows], np.arange(cases.periods.max() + 2)),
            basis.bounds,
            np.array([priors[name]["sigma"] for name in scales], dtype=float),
            np.diag(precision),
            precision * mean,
            0.0 if cases.dates is None else priors["sigma_u"]["sigma"],
        )

    def _draw(self, run: Run) -> tuple[xr.Dataset, xr.Dataset]:
        basis, coords = self._basis, self._coords()
        directed = len(basis.directed)
        if run.engine == "nuts":
            posterior, stats = run_nuts(self.to_pymc(), run, target_accept=0.95)
            raw = {str(name): draws.to_numpy() for name, draws in posterior.items()}
        else:
            raw = run_chains(surrogate_chain(self._target()), run, block=50)
            stats = dataset({"acceptance_rate": ([], raw["acceptance_rate"])})
            raw |= {"tau": raw["tau"][..., :directed], "tau_v": raw["tau"][..., directed:].sum(-1)}
        theta = raw["theta"]
        alpha, w, v, slope = np.split(theta, [1, basis.bounds[directed], basis.bounds[-1]], axis=-1)
        ends, grid = basis.profile(basis.span()), basis.profile(basis.quantiles(QUANTILES))
        curve = np.tensordot(theta, grid - grid[:, [QUANTILES.index(0.5)]], (-1, -1))
        variables: dict[str, tuple[list[str], Any]] = {
            "effect": (["predictor"], theta @ (ends[:, 1] - ends[:, 0]).T),
            "curve": (["predictor", "quantile"], curve),
            "alpha": ([], alpha[..., 0]),
        }
        if directed:
            variables["w"] = (["directed", "spline"], w.reshape(*w.shape[:2], -1, SPLINES))
            variables["tau"] = (["directed"], raw["tau"])
        if basis.pairs:
            variables |= {"v": (["pair"], v), "tau_v": ([], raw["tau_v"])}
        if slope.size:
            variables["beta"] = (["undirected"], slope / basis.scale[basis.signs == 0])
        if self._date is not None:
            variables |= {"u": (["period"], raw["u"]), "sigma_u": ([], raw["sigma_u"])}
        return dataset(variables, coords), stats

    def _sample(self, run: Run) -> Sample:
        cases, (rows, offset) = self._cases, self._kept
        posterior, stats = self._draw(run)
        moments = Forecaster(self._basis, posterior, run).moments(
            cases.x, cases.periods, cases.periods
        )
        coords = {"row": self._index[rows]}
        constants = {"position": (["row"], rows), "offset": (["row"], offset)}
        calibration = Sample.calibration
        if len(rows) < len(cases.y):
            calibration = (
                f"All {cases.y.sum():,} events and {(~cases.y[rows]).sum():,} of "
                f"{(~cases.y).sum():,} non-events were kept. An offset in the likelihood undoes "
                "the subsampling, so probabilities refer to all rows."
            )
        return Sample(
            posterior,
            dataset({"event": (["row"], cases.y[rows].astype(int))}, coords, draws=False),
            dataset(constants, coords, draws=False),
            stats,
            calibration=calibration,
            extras={"basis": asdict(self._basis), "moments": moments},
        )

    def _fit_type(self) -> type[RareEventFit]:
        return RareEventFit

    def _draw_size(self) -> int:
        count = len(self._cases.names)
        return count * (2 + SPLINES + len(QUANTILES) + count // 2) + int(self._cases.periods.max())
