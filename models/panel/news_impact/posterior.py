"""The hierarchical model: its priors, its cells, its PyMC form and the calibration of its draws."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ....inference.draws import dataset
from ....inference.engines import run_chains
from ....inference.fixed_effects import Groups, fit_within
from ....inference.protocol import Run, Sample
from ...likelihoods.squared import weighted_squared_loss
from ...priors import Prior
from .coding import DIRECTIONS
from .sampler import Cells, Scales, start_chain
from .survey import Survey, asymmetries, spread

SIDES = ("news", "direction")


class Hierarchy:
    """y ~ N(θ_t + n′(ψ_year + η_t) + C′γ_regime, σ_t² κ_class), with C centred in each period."""

    def __init__(self, survey: Survey, regimes: list[range], walk: bool) -> None:
        self.survey, self.regimes, self.walk = survey, regimes, walk
        calendar, periods = survey.calendar, survey.periods
        self.regime = np.repeat(np.arange(len(regimes)), [len(span) for span in regimes])
        opens = np.diff(self.regime, prepend=-1) > 0
        steps = np.diff(calendar.years, prepend=calendar.years[0]) * walk
        self.starts = np.flatnonzero(opens | (steps > 0))
        self.year = np.cumsum(opens | (steps > 0)) - 1
        self.gap = np.where(opens, 0.0, steps)[self.starts]
        self.weights = survey.weights / periods.mean(survey.weights)[survey.period]
        self.centres = periods.mean(survey.controls, self.weights)
        patterns = (survey.heard @ 2.0 ** np.arange(survey.heard.shape[1])).astype(np.int64)
        # Class 0 is no news, even in a survey where everyone heard some.
        classes = Groups.of(np.r_[0, patterns])
        self.exposure = classes.codes[1:]
        exposures = [
            " + ".join(name for k, name in enumerate(survey.indicators) if code >> k & 1) or "none"
            for code in classes.labels
        ]
        self.coords: dict[str, Any] = {
            "regime": [calendar.name(span) for span in regimes],
            "pair": [f"after {calendar.names[span[-1]]}" for span in regimes[:-1]],
            "year": calendar.labels[self.starts],
            "period": calendar.labels,
            "news": survey.news,
            "direction": DIRECTIONS,
            "coef": survey.coefs,
            "exposure": exposures,
        }

    @cached_property
    def variances(self) -> np.ndarray:
        """Each regime's variance of the response within periods."""
        survey, regimes = self.survey, Groups.of(self.regime[self.survey.period])
        return regimes.mean(survey.periods.demean(survey.y, self.weights) ** 2, self.weights)

    @cached_property
    def scale(self) -> float:
        return float(np.sqrt(self.variances[self.regime[self.survey.period]].mean()))

    def default_priors(self) -> dict[str, Prior]:
        survey, s = self.survey, self.scale
        each = np.ones(survey.heard.shape[1])
        priors = {"effect": Prior("Normal", mu=0 * each, sigma=s * each)}
        if survey.coefs:
            sds = (survey.controls - self.centres[survey.period]).std(axis=0)
            priors["beta"] = Prior("Normal", mu=0 * sds, sigma=s / sds)
        if self.walk:
            priors["drift_sd"] = Prior("HalfNormal", sigma=0.05 * s * each)
        return priors | {
            "shock_sd": Prior("HalfNormal", sigma=0.05 * s * each),
            "variance": Prior("InverseGamma", alpha=3, beta=2 * self.variances),
            "kappa": Prior("InverseGamma", alpha=3, beta=2),
        }

    def cells(self, z: np.ndarray) -> Cells:
        """The statistics of `z`, whose columns are (news, controls, y)."""
        classes = len(self.coords["exposure"])
        groups = Groups.of(self.survey.period * classes + self.exposure)
        mean, news = groups.mean(z, self.weights), self.survey.heard.shape[1]
        rest = (z[:, news:] - mean[groups.codes, news:]) * np.sqrt(self.weights)[:, None]
        parts = np.split(
            rest[np.argsort(groups.codes, kind="stable")], np.cumsum(groups.sizes)[:-1]
        )
        scatter = np.array([part.T @ part for part in parts])
        period, exposure = np.divmod(groups.labels.to_numpy(), classes)
        mass, mean = groups.sum(self.weights), np.ascontiguousarray(mean)
        return Cells(period, exposure, mass, mean, scatter, self.year, self.gap)

    def draw(self, priors: Mapping[str, Prior], run: Run) -> xr.Dataset:
        """The raw draws, in the user's units."""
        survey, s = self.survey, self.scale
        beta = priors.get("beta", Prior("Normal", mu=[], sigma=[]))
        effect, level = priors["effect"], survey.periods.mean(survey.y)
        controls = survey.controls - self.centres[survey.period]
        y = survey.y - level[survey.period] - survey.heard @ effect["mu"] - controls @ beta["mu"]
        cells = self.cells(np.c_[survey.heard, controls * beta["sigma"] / s, y / s])
        scales = Scales(
            first=effect["sigma"] / s,
            drift=priors.get("drift_sd", priors["shock_sd"])["sigma"] / s,
            shock=priors["shock_sd"]["sigma"] / s,
            variance=(priors["variance"]["alpha"], priors["variance"]["beta"][self.regime] / s**2),
            kappa=(priors["kappa"]["alpha"], priors["kappa"]["beta"]),
        )
        draws = run_chains(partial(start_chain, cells, scales), run, block=50)

        def sided(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:-1], -1, 2)

        psi = s * draws["psi"] + effect["mu"]
        variables = {
            "effect": (["regime", *SIDES], sided(np.einsum("gyk,cdyk->cdgk", self.shares(), psi))),
            "shock_sd": (SIDES, sided(s * draws["sds"][:, :, 0])),
            "shock": (
                ["period", *SIDES],
                sided(s * (draws["phi"] - draws["psi"][:, :, self.year])),
            ),
            "baseline": (["period"], level + s * draws["theta"]),
            "sigma": (["period"], s * np.sqrt(draws["variance"])),
            "kappa": (["exposure"], draws["kappa"]),
        }
        if survey.coefs:
            variables["beta"] = (["regime", "coef"], beta["mu"] + beta["sigma"] * draws["gamma"])
        if self.walk:
            variables["yearly"] = (["year", *SIDES], sided(psi))
            variables["drift_sd"] = (SIDES, sided(s * draws["sds"][:, :, 1]))
        return dataset(variables, self.coords)

    def shares(self) -> np.ndarray:
        """(regime, year, indicator): each year's part of the regime's exposure."""
        survey = self.survey
        heard = Groups.of(self.year[survey.period]).sum(survey.heard * survey.weights[:, None])
        inside = self.regime[self.starts] == np.arange(len(self.regimes))[:, None]
        return (parts := inside[:, :, None] * heard) / parts.sum(axis=1, keepdims=True)

    def widening(self, raw: xr.Dataset) -> xr.Dataset:
        """How much the working likelihood understates each standard deviation; at least 1.

        It is the sandwich of the precision-weighted regression over that regression's own variance.
        The sandwich clusters by household, and so sees reinterviews, sampling weights and unequal
        variances. Shocks shared within a period are in the model already.
        """
        survey, news = self.survey, self.survey.heard.shape[1]
        sigma, kappa = (raw[name].mean(("chain", "draw")).to_numpy() for name in ("sigma", "kappa"))
        precision = self.weights / (sigma[survey.period] ** 2 * kappa[self.exposure])
        width = news + len(survey.coefs)
        contrasts, ratios = np.r_[np.eye(width), asymmetries(news // 2, width)], []
        for g in range(len(self.regimes)):
            part = survey.take(rows := self.regime[survey.period] == g)
            fit = fit_within(
                part.y, np.c_[part.heard, part.controls], part.periods, precision[rows]
            )
            robust = spread(contrasts, part.covariance(fit, "household"))
            ratios.append(np.maximum(robust / spread(contrasts, fit.bread), 1))
        effect, beta, asymmetry = np.split(np.array(ratios), [news, width], axis=1)
        effect = effect.reshape(len(ratios), -1, 2)
        factors = {
            "effect": (["regime", *SIDES], effect),
            "asymmetry": (["regime", "news"], asymmetry),
            "beta": (["regime", "coef"], beta),
            "yearly": (["year", *SIDES], effect[self.regime[self.starts]]),
        }
        return dataset({k: x for k, x in factors.items() if k in raw}, self.coords, draws=False)

    def sample(self, priors: Mapping[str, Prior], run: Run) -> Sample:
        survey, raw = self.survey, self.draw(priors, run)
        raw["asymmetry"] = raw["effect"].sum("direction")
        factors = self.widening(raw)
        changed = raw[list(factors)]
        mean = changed.mean(("chain", "draw"))
        wide = self._derive((changed - mean) * factors + mean)
        widest = max(float(factors[name].max()) for name in factors)
        causes = "unequal variances" + " and sampling weights" * bool(np.ptp(survey.weights))
        causes += ", clustered by household," * (survey.household is not None)
        counts = {
            "interviews": (["period"], survey.periods.sizes),
            "cases": (
                ["period", *SIDES],
                survey.periods.sum(survey.heard).reshape(-1, len(survey.news), 2),
            ),
        }
        return Sample(
            posterior=raw.assign(wide.data_vars),
            posterior_raw=self._derive(changed),
            observed_data=dataset({"y": (["row"], survey.y)}, {"row": survey.index}, draws=False),
            constant_data=dataset(counts, self.coords, draws=False),
            calibration=(
                "The normal likelihood is a working one for the mean. Each effect, asymmetry and "
                f"slope was widened where a sandwich for {causes} exceeds the model's own "
                f"variance, here by at most {widest - 1:.0%}."
            ),
        )

    def _derive(self, draws: xr.Dataset) -> xr.Dataset:
        size = abs(draws["effect"])
        up, down = (size.sel(direction=side, drop=True) for side in DIRECTIONS)
        draws = draws.assign(size_gap=up - down)
        if len(self.regimes) > 1:
            pairs = pd.Index(self.coords["pair"], dtype=object)
            for name, source in (("change", "effect"), ("asymmetry_change", "asymmetry")):
                steps = draws[source].diff("regime").rename(regime="pair")
                draws[name] = steps.assign_coords(pair=pairs)
        return draws

    def to_pymc(self, priors: Mapping[str, Prior]) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        survey, classes = self.survey, self.coords["exposure"]
        coords = self.coords | {"indicator": survey.indicators, "exposed": classes[1:]}
        with pm.Model(coords={name: x for name, x in coords.items() if len(x)}) as model:
            period, heard = pm.Data("t", survey.period), pm.Data("heard", survey.heard)
            psi = priors["effect"].to_pymc("first", dims=("regime", "indicator"))
            regime = self.regime[self.starts]
            psi = psi[regime]
            if self.walk:
                drift = priors["drift_sd"].to_pymc("drift_sd", dims="indicator")
                walks = np.tril(regime[:, None] == regime) * np.sqrt(self.gap)
                psi += drift * pt.dot(walks, pm.Normal("steps", dims=("year", "indicator")))
                pm.Deterministic("yearly", psi, dims=("year", "indicator"))
            pm.Deterministic(
                "effect", (self.shares() * psi).sum(axis=1), dims=("regime", "indicator")
            )
            shock = priors["shock_sd"].to_pymc("shock_sd", dims="indicator")
            phi = psi[self.year] + shock * pm.Normal("shocks", dims=("period", "indicator"))
            baseline = pm.Flat("baseline", dims="period")
            mu = baseline[period] + (heard * phi[period]).sum(axis=1)
            if survey.coefs:
                controls = pm.Data("controls", survey.controls - self.centres[survey.period])
                beta = priors["beta"].to_pymc("beta", dims=("regime", "coef"))
                mu += (controls * beta[self.regime][period]).sum(axis=1)
            shape, scales = priors["variance"]["alpha"], priors["variance"]["beta"][self.regime]
            variance = pm.InverseGamma("variance", shape, scales, dims="period")
            kappa = pt.concatenate([pt.ones(1), priors["kappa"].to_pymc("kappa", dims="exposed")])
            sigma = pt.sqrt(variance[period] * kappa[pm.Data("class", self.exposure)])
            weights = pm.Data("weights", self.weights)
            weighted_squared_loss("y", mu, sigma, weights=weights, observed=survey.y)
        return model
