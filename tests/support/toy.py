"""The smallest whole model: a conjugate regression, whose posterior is known in closed form."""

import numpy as np
import pandas as pd
from scipy import stats

import riskzoo as rz
from riskzoo.inference import plots
from riskzoo.inference.classical import Classical, wald_table
from riskzoo.inference.draws import dataset, interval, label, stacked
from riskzoo.inference.engines import run_chains, run_nuts
from riskzoo.inference.loo import Pointwise
from riskzoo.inference.protocol import About, Engine, Sample
from riskzoo.models.formula import Design
from riskzoo.models.priors import resolve_priors


class LeastSquares(Classical):
    title = "Least squares"

    def __init__(self, design):
        self._design = design

    def summary(self, prob=0.9):
        x, y = self._design.x, self._design.y
        beta = np.linalg.lstsq(x, y)[0]
        variance = np.var(y - x @ beta, ddof=x.shape[1]) * np.diag(np.linalg.inv(x.T @ x))
        labels = [label("beta", name) for name in self._design.columns]
        return wald_table(labels, beta, np.sqrt(variance), prob)

    def _plots(self):
        def draw():
            figure, (axis,) = plots.panels()
            plots.forest(axis, {"least squares": self.summary()}, "estimate")
            return figure

        return {"estimates": plots.Plot(draw, "Estimates.")}


class ToyFit(rz.Fit):
    def predict(self, data=None):
        rows = self.model._design.encode(data)
        draws = stacked(self.posterior["beta"]) @ rows.x.T
        lower, upper = interval(draws)
        columns = {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "extrapolated": rows.extrapolated}, index=rows.index)

    def _plots(self):
        def draw():
            figure, (axis,) = plots.panels()
            plots.forest(axis, {"posterior": self.summary()})
            return figure

        return {"coefficients": plots.Plot(draw, "Coefficients.")}

    def _checks(self):
        yield f"Residual sd: {np.std(self.model._design.y - self.predict()['mean']):.3g}."

    def _pointwise(self):
        design, beta = self.model._design, self._raw["beta"].to_numpy()

        def evaluate(rows):
            return stats.norm.logpdf(design.y[rows], beta @ design.x[rows].T, self.model._noise)

        return {"y": Pointwise("row", design.index, design.y, evaluate)}

    def _replicate(self, rng):
        design = self.model._design
        values = rng.normal(self.posterior["beta"].to_numpy() @ design.x.T, self.model._noise)
        return dataset({"y": (["row"], values)}, {"row": design.index})


class Toy(rz.Model):
    about = About(
        title="Toy regression",
        family="tests",
        question="What is the mean?",
        paper="No paper.",
        departures=("The noise is fixed.",),
        engines={
            "chain": Engine("An autoregression whose law is the posterior."),
            "exact": Engine("Independent draws.", "independent", tune=0),
            "nuts": Engine("NUTS."),
        },
    )

    def __init__(self, formula, data, *, stickiness=0.3, missing="raise", tag=None, priors=None):
        self._design = design = Design(formula, data, missing=missing)
        self._noise = np.std(design.y - design.x @ np.linalg.lstsq(design.x, design.y)[0])
        spread = 100 * np.abs(design.y).max() / np.abs(design.x).max(axis=0)
        defaults = {"beta": rz.Prior("Normal", mu=0 * spread, sigma=spread)}
        arguments = {"formula": formula, "data": design.source, "stickiness": stickiness}
        arguments |= {"missing": missing, "tag": tag}
        super().__init__(arguments, resolve_priors(defaults, priors), design.notes)

    @classmethod
    def example(cls, *, small=False):
        return cls("foodexp ~ income", rz.datasets.load("engel").head(60 if small else None))

    @classmethod
    def simulate(cls, *, seed, n=100):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=n)
        return cls("y ~ x", {"x": x, "y": 1 + 2 * x + rng.normal(size=n)}), {"beta": [1, 2]}

    def classical(self):
        return LeastSquares(self._design)

    def to_pymc(self):
        import pymc as pm

        with pm.Model(coords={"coef": self._design.columns}) as model:
            beta = self.priors["beta"].to_pymc("beta", dims="coef")
            pm.Normal(
                "y", pm.Data("x", self._design.x) @ beta, self._noise, observed=self._design.y
            )
        return model

    def exact(self):
        x, y, prior = (
            self._design.x / self._noise,
            self._design.y / self._noise,
            self.priors["beta"],
        )
        covariance = np.linalg.inv(x.T @ x + np.diag(prior["sigma"] ** -2))
        return covariance @ (x.T @ y + prior["mu"] / prior["sigma"] ** 2), covariance

    def _sample(self, run):
        design, (mean, covariance) = self._design, self.exact()
        observed = dataset({"y": (["row"], design.y)}, {"row": design.index}, draws=False)
        if run.engine == "nuts":
            posterior, statistics = run_nuts(self.to_pymc(), run)
            return Sample(posterior, observed, sample_stats=statistics)
        keep = self._arguments["stickiness"] * (run.engine == "chain")

        def start(rng):
            z = rng.normal(size=mean.size)

            def advance(sweeps, tuning):
                path = np.empty((sweeps, mean.size))
                for step in path:
                    step[:] = z[:] = keep * z + np.sqrt(1 - keep**2) * rng.normal(size=mean.size)
                return {"beta": mean + path @ np.linalg.cholesky(covariance).T}

            return advance

        beta = run_chains(start, run)["beta"]
        return Sample(dataset({"beta": (["coef"], beta)}, {"coef": design.columns}), observed)

    def _fit_type(self):
        return ToyFit

    def _draw_size(self):
        return len(self._design.columns)
