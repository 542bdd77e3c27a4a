"""The posterior's answers: CoVaR, its drivers, and scenarios."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ....datasets.errors import quote
from ....datasets.tables import Table
from ....inference import plots
from ....inference.backtest import pinball_loss
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Pointwise
from ....inference.losses import Loss
from ....inference.report.blocks import Block, TableBlock, cell
from ..single_index.checks import window_findings
from ..single_index.criteria import CENTRAL
from ..single_index.mace import Scaled
from ..single_index.posterior import IndexDraws, left_out
from ..single_index.spline import natural_spline
from . import views
from .panel import Window

if TYPE_CHECKING:
    from .model import SingleIndexCoVaR

_SHOWN = 12
_MOST_CHECKED = 1000


class CoVaRFit(Fit[Any]):
    """The sparse single-index posterior. Quantiles keep their sign: a loss is a negative return."""

    model: "SingleIndexCoVaR"
    _reported = ("covar", "delta_covar", "beta")

    def risk(self, *, prob: float = PROB) -> pd.DataFrame:
        """The target's own VaR, its CoVaR and its ΔCoVaR on the target date.

        CoVaR is the target's quantile when every other firm is at its own VaR. ΔCoVaR is that,
        less the same quantile when every other firm is at its median.
        """
        self.model._require_dates("CoVaR")
        draws = self.posterior[["covar", "delta_covar"]]
        draws = draws.assign(var=self.posterior["var"].isel(firm=0, drop=True))
        table = describe(draws[["var", "covar", "delta_covar"]], prob)
        return table[["mean", "sd", "lower", "upper"]]

    def drivers(self, *, prob: float = PROB) -> pd.DataFrame:
        """Every term, the most probable first.

        `inclusion` is the probability that it is in the index. `gradient`, with its interval, is
        the tail's response to one unit of it, in the stress scenario or else at the mean row. For a
        firm, `delta_covar` is the effect of moving it alone from its median to its VaR.
        """
        gradient, window = stacked(self.posterior["gradient"]), self._window
        lower, upper = interval(gradient, prob)
        columns = {"inclusion": self._inclusion, "beta": stacked(self.posterior["beta"]).mean(0)}
        columns |= {"gradient": gradient.mean(axis=0), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, index=window.terms.rename("term"))
        if window.dated:
            stress, calm, draws = self._scenario("var"), self._scenario("median"), self._draws
            u = draws.index(calm)[..., None]
            moved = u + (stress - calm) / draws.data.x_scale * draws.direction
            change = (draws.curve(moved)[0] - draws.curve(u)[0]).mean(axis=(0, 1))
            table["delta_covar"] = np.where(window.terms.isin(window.firms), change, np.nan)
        return table.iloc[np.lexsort([-table["beta"].abs(), -table["inclusion"]])]

    def predict(
        self, data: Table | None = None, *, others: str | None = None, prob: float = PROB
    ) -> pd.DataFrame:
        """The tail curve at new rows, by default those fitted, with an interval for that curve.

        For CoVaR, a row is a scenario of the other firms' returns. States that it leaves out take
        the target date's values. Firms that it leaves out are put at their "var" or their "median"
        by `others`. A row is `extrapolated` if a value, or in most draws the index, lies outside
        the fitted range.
        """
        (x, index, outside), draws = self.model._rows(data, others), self._draws

        def reduce(values: np.ndarray) -> np.ndarray:
            values = values.reshape(self._draw_count, -1)
            return np.vstack([values.mean(axis=0), interval(values, prob)])

        if others is None:
            found, share = draws.values(x, reduce), draws.outside(x)
        else:
            rest = self._scenario(others)
            each = (draws.predict(np.where(np.isnan(row), rest, row)) for row in x)
            both = np.array([[*reduce(v.value)[:, 0], v.extrapolated.mean()] for v in each]).T
            found, share = both[:3], both[3]
        table = pd.DataFrame(found.T, index=index, columns=["mean", "lower", "upper"])
        return table.assign(extrapolated=outside | (share > 0.5))

    @property
    def _window(self) -> Window:
        return self.model._window

    @cached_property
    def _inclusion(self) -> np.ndarray:
        return np.asarray(stacked(self.posterior["gamma"]).mean(axis=0))

    @cached_property
    def _draws(self) -> IndexDraws:
        data = Scaled.of(self._window.x.to_numpy(), self._window.y.to_numpy())
        beta, link, bend = (
            self.posterior[v].to_numpy() for v in ("beta", "link_coef", "bend_scale")
        )
        direction = beta / np.linalg.norm(
            beta @ np.linalg.qr(data.x, "r").T, axis=-1, keepdims=True
        )
        shift = np.asarray(self.posterior.get("tail_shift", 0 * bend)) / data.y_scale
        spline = natural_spline(link.shape[-1])
        return IndexDraws(data, spline, direction * np.sqrt(len(data.y)), link, bend, shift)

    def _scenario(self, name: str) -> np.ndarray:
        return self._window.scenario(self.posterior[name].to_numpy()[..., 1:])

    @cached_property
    def _outside(self) -> float:
        return float(self._draws.predict(self._scenario("var")).extrapolated.mean())

    def _record(self) -> dict[str, Any]:
        """One date of a rolling run."""
        risk, realised = self.risk(), self._window.realised
        figures: dict[str, Any] = {}
        for name, row in risk.iterrows():
            figures |= {
                name: row["mean"],
                f"{name}_lower": row["lower"],
                f"{name}_upper": row["upper"],
            }
        selected = pd.Series(self._inclusion, self._window.terms)
        known = np.isfinite(realised).all()
        figures |= {
            "realised": self._draws.predict(realised).value.mean() if known else np.nan,
            "terms": selected.sum(),
            "extrapolated": self._outside > 0.5,
            "converged": self.diagnose().ok,
        }
        return {"figures": figures, "selected": selected}

    def _monitored(self) -> xr.Dataset:
        """Quantities that are free of the index's sign."""
        window, posterior, draws = self._window, self.posterior, self._draws
        leading = np.argsort(-self._inclusion, kind="stable")[:5]
        order = np.argsort(draws.data.x @ draws.direction.mean(axis=(0, 1)), kind="stable")
        rows = order[np.linspace(0, len(order) - 1, 7).astype(int)]
        found: Any = {"fitted": (["row"], draws.values(window.x.to_numpy()[rows]))}
        watched = dataset(found, {"row": window.y.index[rows]}).assign(
            gradient=posterior["gradient"].isel(term=leading), bend_scale=posterior["bend_scale"]
        )
        if not window.dated:
            return watched
        # The VaRs' independent draws would hide slow mixing, so CoVaR is also watched without them.
        fixed = draws.predict(self._scenario("var").mean(axis=(0, 1))).value
        watched["covar_at_mean_var"] = ("chain", "draw"), fixed
        return watched.assign({name: posterior[name] for name in ("covar", "delta_covar")})

    def _findings(self) -> Iterator[Finding]:
        model, method = self.model, self.model._method
        absent = model.excluded().index if self._window.dated else []
        yield from window_findings(model._thin_tail, model._arguments["timing"] == "paper", absent)
        if self._window.dated and self._outside > 0.5:
            message = (
                f"In {self._outside:.0%} of the draws the stress scenario lies beyond every fitted "
                "day, so CoVaR rests on the link's extension."
            )
            yield Finding("caution", "extrapolation", message, "Use a longer window.")
        inclusion = self._inclusion
        if (best := inclusion.max()) < 0.5:
            message = (
                f"No term has an inclusion probability above {best:.0%}: either none matters, or "
                "several can stand in for each other."
            )
            remedy = "Rely on the curve and its intervals, not on the ranking of drivers."
            yield Finding("caution", "weak identification", message, remedy)
        elif 2 * len(inclusion) > len(self._window.y) and inclusion[inclusion < 0.5].sum() > 1:
            message = "With so many terms for these rows, a real driver can be missed."
            remedy = "Do not read a low probability of inclusion as no effect."
            yield Finding("caution", "many terms", message, remedy)
        if method.loss == "expectile" and self._window.dated:
            message = (
                f"This CoVaR is a {method.tau:g} expectile, which is usually milder than the "
                f"{method.tau:g} quantile."
            )
            yield Finding("caution", "expectile", message, 'Use loss="quantile" for a VaR limit.')
        if method.loss in CENTRAL and method.tau != 0.5:
            message = "The tail curve is the central one, shifted: the spread is taken as constant."
            remedy = 'Compare with loss="quantile", which lets it vary.'
            yield Finding("caution", "parallel curves", message, remedy)

    def _headline(self) -> TableBlock:
        window, curve = self._window, self.model._curve_name
        if not window.dated:
            return self._drivers_block()
        caption = (
            f"The {curve} of the return of {window.y.name} on {quote(window.on)}: alone (var), "
            f"with the {len(window.firms)} other firms at their VaRs (covar), and that less the "
            f"figure with them at their medians (delta_covar). {PROB:.0%} intervals."
        )
        return TableBlock(self.risk(), caption)

    def _drivers_block(self) -> TableBlock:
        caption = (
            f"What drives the {self.model._curve_name} of {self._window.y.name}: each term's "
            "probability of inclusion, its loading, and the curve's response to one unit of it, "
            f"with a {PROB:.0%} interval."
        )
        if self._window.dated:
            caption += " delta_covar moves that firm alone from its median to its VaR."
        table = self.drivers()
        shown = np.clip((table["inclusion"] >= 0.05).sum(), 5, _SHOWN)
        return TableBlock(table, caption, rows=int(shown))

    def _answer(self) -> Iterator[Block]:
        window, curve, chances = self._window, self.model._curve_name, self.drivers()["inclusion"]
        drivers = "No single driver is more likely in than out."
        if (likely := chances[chances > 0.5]).size:
            named = ", ".join(f"{name} ({chance:.0%})" for name, chance in likely.head(5).items())
            more = f", and {likely.size - 5} more" * (likely.size > 5)
            drivers = f"Its likely drivers, with their probabilities: {named}{more}."
        if not window.dated:
            yield f"The {curve} of {window.y.name} follows an index of the predictors. {drivers}"
            yield self._headline()
            return
        risk, dates = self.risk().map(cell), window.y.index
        yield (
            f"On {quote(window.on)}, the {curve} of {window.y.name}'s log return is "
            f"{risk.loc['covar', 'mean']} ({risk.loc['covar', 'lower']} to "
            f"{risk.loc['covar', 'upper']}) if all other firms are at their VaRs. Its own VaR is "
            f"{risk.loc['var', 'mean']}. {drivers}"
        )
        yield self._headline()
        yield (
            f"Fitted to {len(dates)} rows, from {quote(dates[0])} to {quote(dates[-1])}. All "
            "firms at their VaRs at once is a stress scenario, so CoVaR has no nominal breach "
            "rate. Drivers are same-day associations, not causes."
        )
        yield self._drivers_block()

    def _checks(self) -> Iterator[Block]:
        y, tau = self._window.y.to_numpy(), self.model._method.tau
        rows = np.linspace(0, len(y) - 1, min(len(y), _MOST_CHECKED)).astype(int)
        fitted = self._draws.values(self._window.x.to_numpy()[rows]).reshape(-1, len(rows))
        curves = {
            "in sample": fitted.mean(axis=0),
            "each row left out": left_out(fitted, self._log_likelihood(rows)),
            "constant quantile": np.quantile(y, tau),
        }
        gaps = pd.DataFrame({name: y[rows] - curve for name, curve in curves.items()})
        beyond, tail = gaps < 0 if tau <= 0.5 else gaps > 0, min(tau, 1 - tau)
        low, high = stats.binom.interval(PROB, len(rows), tail)
        columns = {"breaches": beyond.sum(), "hit_rate": beyond.mean()}
        caption = (
            f"The curve at the realised predictors. A true {tau:g} quantile has {low:.0f} to "
            f"{high:.0f} breaches in {PROB:.0%} of samples of {len(rows)} rows. Rows are left out "
            "by truncated importance sampling."
        )
        yield TableBlock(
            pd.DataFrame({**columns, "pinball_loss": pinball_loss(gaps, tau).mean()}), caption
        )
        if self._window.dated:
            yield "One window is no backtest: for that, use model.rolling().backtest()."

    def _log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """exp(−ρ/σ*), as a density in the response's units so that fits can be compared."""
        draws, scale, unit = self._draws, self._extras["scale"], self._draws.data.y_scale
        loss = Loss(**self._extras["loss"])
        fitted = draws.values(self._window.x.to_numpy()[rows])
        gaps = (self._window.y.to_numpy()[rows] - fitted) / unit + draws.shift[..., None]
        offsets = (
            np.asarray(self.posterior.get("offset", np.zeros((1, 1, len(loss.levels))))) / unit
        )
        total = Loss(above=loss.above, below=loss.below)(gaps)
        for k, (level, weight) in enumerate(zip(loss.levels, loss.weights, strict=True)):
            total += weight * pinball_loss(gaps - offsets[..., k, None], level)
        grid = scale * np.sinh(np.linspace(-16, 16, 8001))
        mass = np.trapezoid(np.exp(-loss(grid) / scale), grid) * unit
        return np.asarray(-total / scale - np.log(mass))

    def _pointwise(self) -> dict[str, Pointwise]:
        y = self._window.y
        return {"y": Pointwise("row", y.index, y.to_numpy(), self._log_likelihood)}

    def _plots(self) -> dict[str, plots.Plot]:
        link = (
            "The tail curve along the index of the drivers, with a pointwise band. Rows and "
            "scenarios stand at their mean index."
        )
        loadings = (
            "The most probable terms. A loading is zero in the draws that leave its term out."
        )
        found = {
            "link": plots.Plot(self._plot_link, link),
            "loadings": plots.Plot(self._plot_loadings, loadings),
        }
        if self._window.dated:
            caption = "The window's returns, and the target date's VaR and CoVaR with intervals."
            found["risk"] = plots.Plot(self._plot_risk, caption)
        return found

    def _plot_link(self, prob: float = PROB) -> plots.Figure:
        draws, marks = self._draws, {}
        u = draws.data.x @ draws.direction.mean(axis=(0, 1))
        for name, text in zip(("var", "median"), views.SCENARIOS, strict=True):
            if self._window.dated:
                row = self._scenario(name)
                marks[text] = np.array([draws.index(row).mean(), draws.predict(row).value.mean()])
        grid = views.grid(u, marks)
        curve = draws.curve(grid)[0].reshape(-1, len(grid))
        band = pd.DataFrame(np.vstack([curve.mean(axis=0), interval(curve, prob)]).T, index=grid)
        return views.link(
            u, self._window.labelled, band, marks, self.model._curve_name, prob, plots.BLUE
        )

    def _plot_loadings(self, count: int = _SHOWN, prob: float = PROB) -> plots.Figure:
        inclusion = self.drivers()["inclusion"].head(count)
        table = describe(self.posterior[["beta"]].sel(term=list(inclusion.index)), prob)
        return views.loadings(table.set_axis(inclusion.index), inclusion, prob)

    def _plot_risk(self, prob: float = PROB) -> plots.Figure:
        return views.risk(self._window.y, self.risk(prob=prob), self._window.on, prob)
