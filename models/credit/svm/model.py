"""Company rating with support vector machines: accounts to score, score to PD, PD to grade."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from ....datasets import load, options
from ....datasets.errors import InputError, NotApplicableError, listing, quote, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, get_column, refuse_leaks
from ....inference.protocol import About, Engine, Run, Sample
from ....inference.threads import one_blas_thread
from ...base import Model, Truth
from ...formula import Design
from ...formula.syntax import parse
from ...likelihoods.hinge import hinge_loss
from ...priors import Prior, Priors, resolve_priors
from . import accounts
from .classical import SVMClassical
from .link import RANKS, check_grades
from .machine import row_costs, two_valued
from .posterior import sample
from .results import SVMRatingFit
from .simulate import simulate_panel
from .tuning import TUNING_ROWS, Problem


class SVMRating(Model[SVMRatingFit]):
    """A non-linear credit score, with each account's probability of default (PD) and grade.

    Parameters
    ----------
    formula
        The response is a 0/1 label, or the firm's default date (blank if none), from which labels
        are made. The terms are the candidate inputs.
    event
        The label's value that marks a default; by default 1, True or "yes".
    firm, date
        The columns that hold each account's firm and date. With dates, the sets follow one
        another in time. Without, they are sets of whole firms; without firms, of rows.
    horizon, lag
        In years: how far ahead a label looks, and how long an account takes to be published.
    end
        The last day of the default record; by default the latest date in the table.
    exit
        A column with the date on which the firm left for another reason. Its accounts count as
        survivors only if it stayed for half their horizon.
    periods
        The first and last dates of the "calibration", "validation" and "test" accounts. By
        default, three equal periods that lie a horizon apart.
    holdout
        Without dates: the share of firms kept for testing (0.2), or a True/False column that
        marks them. With or without dates, 0 keeps no test set.
    select
        How the logit of forward selection sees an input: "quadratic", with its square; or
        "linear", as in the paper, which misses U-shaped effects. False keeps every input.
    kernel, C, r
        "gaussian" or "linear"; the capacity, which costs each of n rows C/n; and the kernel's
        radius, in standard deviations. Those not given are tuned.
    balanced
        Give both classes the same total weight. The paper does not.
    landmarks
        How many accounts span the Gaussian kernel's features.
    grades
        Each grade's name and highest PD, as a mapping or a table; by default, bands of PD.
    floor
        The least PD.
    missing
        "drop" leaves out incomplete rows, and columns that under 40% of rows have.
    priors
        For `link_intercept` and `link_weight`. C sets the prior of the score.
    """

    about: ClassVar[About] = About(
        title="Rating with support vector machines",
        family="credit",
        question="How likely is this borrower to default, and which grade is that?",
        paper=(
            "Moro, R. A., Härdle, W. K. and Schäfer, D. (2017). Company rating with support vector "
            "machines. Statistics & Risk Modeling 34, 55-67."
        ),
        departures=(
            "The kernel's minus sign and the dual's ½, both missing in print, are restored.",
            "The classes are balanced by default: unweighted, a rare event can lose its ranking.",
            "By default, selection tries each input with its square, to see U-shaped effects.",
            "PD is fitted to held-out scores and floored. The paper uses in-sample scores.",
            "Tuning and the posterior use Nyström features and a slightly rounded hinge.",
            "Accuracy ratios are compared by a paired bootstrap over firms, not by Mann-Whitney.",
        ),
        coverage=(
            "A PD is the default rate of accounts with that score, and its interval does not allow "
            "for what the score misses. In simulations of 500 firms, 90% intervals held 88% of "
            "true PDs, but only 74% for the safest 3% of accounts, and 43% for the riskiest 3%, "
            "which got about half their true PDs.",
        ),
        engines={
            "bootstrap": Engine(
                "The weighted-likelihood bootstrap over firms, solved by Newton's method.",
                "independent",
                draws=400,
                tune=0,
                chains=1,
            )
        },
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        event: object = None,
        firm: str | None = None,
        date: str | None = None,
        horizon: float = 3,
        lag: float = 0,
        end: object = None,
        exit: str | None = None,
        periods: Mapping[str, Any] | None = None,
        holdout: float | str | None = None,
        select: str | bool = "quadratic",
        kernel: str = "gaussian",
        C: float | None = None,
        r: float | None = None,
        balanced: bool = True,
        landmarks: int = 150,
        grades: Mapping[str, float] | Table | None = None,
        floor: float = 0.0003,
        missing: str = "raise",
        priors: Priors | None = None,
    ) -> None:
        settings: dict[str, Any] = {
            "select": options.choice("select", select, ("quadratic", "linear", False)),
            "kernel": options.choice("kernel", kernel, ("gaussian", "linear")),
            "C": None if C is None else options.number("C", C, 0, 1e12),
            "r": None if r is None else options.number("r", r, 0),
            "balanced": options.flag("balanced", balanced),
            "landmarks": options.integer("landmarks", landmarks, 4),
        }
        if kernel == "linear" and r is not None:
            raise InputError("The linear kernel has no radius. Leave out r.")
        self._grades = check_grades(grades)
        self._floor = options.number("floor", floor, 0, 0.5, closed=True)
        wait, delay = accounts.months("horizon", horizon, 1), accounts.months("lag", lag, 0)
        periods = None if periods is None else accounts.check_periods(periods)
        if holdout is not None and not isinstance(holdout, str):
            holdout = options.number("holdout", holdout, 0, 0.9, closed=True)

        table = as_table(data)
        marker = holdout if isinstance(holdout, str) else None
        roles = [get_column(table, x).name for x in (firm, date, exit, marker) if x is not None]
        table, response, notes = _candidates(formula, table, roles, missing)
        from_dates = response in table and accounts.holds_dates(table[response])
        dated = {"periods": periods, "end": end, "lag": lag or None}
        _refuse_mismatches(response, from_dates, date, event, exit, holdout, dated)
        self._labeller, labelled = None, table
        if date is not None:
            self._labeller = accounts.Labeller(response, firm, date, exit, wait, delay, from_dates)
            labelled, said = self._labeller.apply(table, end)
            notes += said
        self._design = design = Design(
            formula,
            labelled.drop(columns=[exit] if exit else []),
            missing=missing,
            also=[name for name in roles if name != exit],
            binary=True,
            event=event,
            full_rank=False,
        )
        refuse_leaks(design.table[design.predictors], design.y)
        notes += [note for note in design.notes if not (from_dates and "The event is" in note)]

        y = design.y
        firms = np.arange(len(y)) if firm is None else pd.factorize(design.table[firm])[0]
        if date is None:
            share = design.table[marker] if marker else 0.2 if holdout is None else float(holdout)
            sets = accounts.split_by_firm(firms, y, share)
        else:
            dates = accounts.days(design.table, date)
            sets = accounts.split_by_date(dates, firms, y, wait, periods, holdout is None)
        # Firms that train are numbered first, so that test rows cannot change their weights.
        order = pd.unique(np.r_[firms[sets["enlarged"]], firms])
        terms = {name: at for name, at in design.terms.items() if name != "Intercept"}
        self._problem = Problem(design.x, y, np.argsort(order)[firms], sets, terms, **settings)
        notes += self._check_inputs()

        rate = float(special.logit(y[sets["enlarged"]].mean()))
        defaults = {
            "link_intercept": Prior("Normal", mu=rate, sigma=1.5),
            "link_weight": Prior("HalfNormal", sigma=2),
        }
        source = table[[name for name in table if name in design.source or name == exit]]
        arguments = {"formula": formula, "data": source, "event": event, "firm": firm, "date": date}
        arguments |= {"horizon": horizon, "lag": lag, "end": None if end is None else str(end)}
        arguments |= {"exit": exit, "periods": periods, "holdout": holdout, **settings}
        arguments |= {"grades": None if grades is None else self._grades}
        arguments |= {"floor": self._floor, "missing": missing}
        super().__init__(arguments, resolve_priors(defaults, priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """Consumer loans, which have no dates."""
        loans = load("credit_data").drop(columns="Debt").dropna()
        if not small:
            return cls("Status ~ .", loans, event="bad")
        loans = loans.head(500).assign(bad=lambda rows: (rows["Status"] == "bad").astype(int))
        formula = "bad ~ Seniority + Income + Amount + Records"
        return cls(formula, loans, C=100, r=2, landmarks=20)

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        firms: int = 2000,
        quarters: int = 60,
        year_sd: float = 0.3,
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """A panel with six ratios, in which defaulters are replaced and 1% of cells are wild.

        The quarterly hazard's logit is -6.5 + 0.8 x1 - 0.6 x2 + 0.5 x3², plus a year effect with
        sd `year_sd`. The truth is the three-year PD of test accounts, given the year effects.
        Other `settings` go to the constructor.
        """
        if fixed := {"horizon", "lag"} & set(settings):
            raise InputError(
                f"The true PDs are for three years, with no lag: drop {listing(fixed)}."
            )
        table, end = simulate_panel(
            np.random.default_rng(seed),
            options.integer("firms", firms),
            options.integer("quarters", quarters),
            options.number("year_sd", year_sd, 0, closed=True),
        )
        formula = "default_date ~ x1 + x2 + x3 + x4 + x5 + x6"
        model = cls(formula, table, firm="firm", date="date", end=end.date(), **settings)
        truth, problem = table["true_pd"][model._design.index].to_numpy(), model._problem
        return model, {"mean_pd": truth[problem.judged].mean(), "probability": truth[problem.shown]}

    def splits(self) -> pd.DataFrame:
        """Each set's dates, size and use."""
        problem, date, rows = self._problem, self._arguments["date"], {}
        for name, at in problem.sets.items():
            dates = None if date is None else accounts.days(self._design.table, date).iloc[at]
            rows[name] = ({} if dates is None else {"first": dates.min(), "last": dates.max()}) | {
                "accounts": len(at),
                "events": int(problem.y[at].sum()),
                "firms": len(np.unique(problem.firms[at])),
                "defaulters": len(np.unique(problem.firms[at][problem.y[at] == 1])),
                "use": accounts.USES[name],
            }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("set")
        return table if self._arguments["firm"] else table.drop(columns=["firms", "defaulters"])

    def classical(self, *, in_sample: bool = False) -> SVMClassical:
        """The paper's machine, with PDs from pooling adjacent violators.

        With `in_sample`, both are fitted to the training set, as in the paper. That overstates
        how well the score separates, so by default the PDs come from the held-out link set.
        """
        with one_blas_thread:
            return SVMClassical(self, options.flag("in_sample", in_sample))

    def to_pymc(self) -> Any:
        """The score's raw posterior, after selection and tuning. Its mode is the SVM.

        Its spread is not calibrated, and the link to PD, a second stage, is not part of it.
        """
        import pymc as pm

        problem = self._problem
        with one_blas_thread:
            tuned, (_, z, y) = problem.tuned(problem.kernel), problem.prepare("score")
            phi = problem.features(z, y, tuned.r)(z)[:, 1:]
        with pm.Model(coords={"feature": range(phi.shape[1])}) as model:
            beta = pm.Normal(
                "beta", 0, pm.Data("spread", (tuned.C / len(y)) ** 0.5), dims="feature"
            )
            score = pm.Flat("intercept") + pm.Data("features", phi) @ beta
            weights = pm.Data("weights", len(y) * row_costs(y, problem.balanced))
            hinge_loss("event", score, weights=weights, observed=pm.Data("label", y))
        return model

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> Any:
        raise NotApplicableError(
            "SVMRating has no prior predictive, since the hinge loss cannot simulate labels: see "
            "priors, and use simulate() for data with a known answer."
        )

    def _sample(self, run: Run) -> Sample:
        return sample(self._problem, self._priors, self._floor, self._design.index, run)

    def _fit_type(self) -> type[SVMRatingFit]:
        return SVMRatingFit

    def _draw_size(self) -> int:
        return max(self._problem.landmarks, len(self._design.columns)) + len(RANKS) + 120

    def _check_inputs(self) -> list[str]:
        problem, notes = self._problem, []
        x = problem.x[problem.sets["score"]]
        if not np.ptp(x, axis=0).any():
            raise InputError("No input varies among the training rows. Add one to the formula.")
        if problem.kernel == "gaussian":
            count = min(problem.landmarks, len(x))
            what = f"{count:,} features of {len(problem.x):,} accounts"
            check_size("design_bytes", 8 * count * len(problem.x), what, "Use fewer landmarks")
        flat = np.equal(*np.quantile(x, [0.25, 0.75], axis=0)) & ~two_valued(x)
        if flat.any():
            names = listing(np.array(self._design.columns)[flat])
            notes.append(f"Left unclipped, since the interquartile range is zero: {names}.")
            warn(f"{notes[0]} Check for outliers there.")
        if max(len(problem.sets[name]) for name in ("calibration", "validation")) > TUNING_ROWS:
            notes.append(f"Selection and tuning use about {TUNING_ROWS:,} accounts of each set.")
        return notes


def _candidates(
    formula: str, table: pd.DataFrame, roles: list[Any], missing: str
) -> tuple[pd.DataFrame, str, list[str]]:
    """The table without inputs that under 40% of rows have, the response's name, and a note."""
    parsed = parse(formula, list(table), roles)
    inputs, response = parsed.columns_in(parsed.rhs), parsed.restore(parsed.lhs)
    thin = [name for name in inputs if table[name].notna().mean() < 0.4]
    if missing != "drop" or not thin:
        return table, response, []
    table = table.drop(columns=thin)
    try:
        parse(formula, list(table), roles)
    except InputError:
        raise InputError(
            f"Under 40% of rows have a value of {listing(thin)}, so most accounts would be lost. "
            "Take it out of the formula, or fill the gaps."
        ) from None
    warn(note := f"Left out {listing(thin)}, which under 40% of rows have.")
    return table, response, [note]


def _refuse_mismatches(
    response: str,
    from_dates: bool,
    date: str | None,
    event: object,
    exit: str | None,
    holdout: object,
    dated: Mapping[str, object],
) -> None:
    """Refuse options that the table's form would leave without effect."""
    if date is None and from_dates:
        raise InputError(f"Column {response!r} holds default dates. Name the accounts' with date=.")
    if date is None and (given := [name for name, x in dated.items() if x is not None]):
        raise InputError(f"{given[0]}= needs dated accounts. Name their column with date=.")
    if from_dates and event is not None:
        raise InputError(f"Column {response!r} holds default dates, so leave out event=.")
    if not from_dates and (exit is not None or dated["lag"]):
        raise InputError(
            f"exit= and lag= shape labels made from default dates, but {response!r} is a ready "
            "label. Leave them out, or make the default date the response."
        )
    if date is not None and (holdout or (holdout == 0 and "test" in (dated["periods"] or ()))):  # type: ignore[operator]
        raise InputError(
            f"With dates, periods= sets the test period: leave out holdout={quote(holdout)}."
        )
