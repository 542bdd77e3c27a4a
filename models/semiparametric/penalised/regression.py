"""The posterior of a penalised-spline regression, on arrays.

η = offset + c + T β + Σ (γ ℓ(u) + Z(u) b), with b ~ N(0, wiggle²) for each smooth term. ℓ and Z are
the line and the curved part of a cubic P-spline (`inference.splines.penalised_weights`).

A quadratic expansion of the log-likelihood does three jobs: it gives NUTS coordinates without a
funnel, it is the Laplace engine, and it weighs whether each term is out, linear or smooth.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from ....datasets.errors import NotApplicableError
from ....datasets.sizes import check_size
from ....inference.diagnostics import Finding
from ....inference.draws import dataset
from ....inference.families import FAMILIES, fit_glm, weighted_gram
from ....inference.loo import Pointwise
from ....inference.protocol import Engine, Run, Sample
from ....inference.splines import even_splines, penalised_weights
from ...likelihoods.quasi import quasi_likelihood
from ...priors import Prior
from ..response import observe
from . import nuts

ENGINES = {
    "nuts": Engine("NUTS on the exact likelihood."),
    "laplace": Engine("A Laplace approximation, for large tables.", "independent", tune=0),
}
STATES = ("out", "linear", "smooth")
_STATE_PRIOR = (0.5, 0.25, 0.25)
_SPLINES, _WIDTH = 10, 9
_NUTS_CELLS = 1_000_000
_SWEEPS = 200
_LOG_STEP = 0.05
_WIGGLES = np.exp(np.arange(-9, 4, _LOG_STEP))
"""The grid that integrates over a wiggle, in units of its prior's scale."""
_LOG_MASS = special.log_softmax(np.log(_WIGGLES) - _WIGGLES**2 / 2)


def default_priors(
    family: str, y: np.ndarray, linear: np.ndarray, terms: int, *, trials: Any = 1, offset: Any = 0
) -> dict[str, Prior]:
    """Priors on the scale of η. "intercept" is η at the mean of the `linear` columns."""
    scale = float(np.std(y - offset)) if family == "gaussian" else 1.0
    mean = np.average(y, weights=np.broadcast_to(trials, len(y)))
    shift = np.log(np.mean(np.exp(offset))) if family == "poisson" else np.mean(offset)
    priors = {
        "intercept": Prior("Normal", mu=FAMILIES[family].link(mean) - shift, sigma=2.5 * scale)
    }
    if linear.shape[1]:
        spread = np.where(np.isin(linear, (0, 1)).all(axis=0), 1, linear.std(axis=0))
        priors["beta"] = Prior("Normal", mu=0 * spread, sigma=2.5 * scale / spread)
    if terms:
        priors["line"] = Prior("Normal", mu=0, sigma=scale)
        priors["wiggle"] = Prior("HalfNormal", sigma=scale / 2)
    if family == "gaussian":
        priors["sigma"] = Prior("HalfNormal", sigma=scale)
    return priors


class _Expansion(NamedTuple):
    """The log-likelihood as score·θ − ½ θ′ information θ, in θ less its prior mean."""

    theta: np.ndarray
    """Where it was expanded."""
    information: np.ndarray
    score: np.ndarray
    dispersion: float


@dataclass(eq=False)
class SplineRegression:
    """Its draws are `beta` (coef), `spline` (term, basis), `wiggle` (term) and a Gaussian `sigma`.

    Basis function 0 is the line. All are orthogonal and centred on the training rows.
    """

    family: str
    """"gaussian", "bernoulli", "binomial" or "poisson"."""
    y: np.ndarray
    """A binomial response is the share of successes."""
    linear: np.ndarray
    """(rows, columns), without the intercept."""
    smooth: np.ndarray
    """(rows, terms), each on [0, 1]."""
    priors: Mapping[str, Prior]
    columns: Sequence[str]
    """The names of the `linear` columns."""
    terms: Sequence[str]
    index: pd.Index
    trials: Any = 1
    offset: Any = 0.0
    quasi: bool = False
    """Divide a binomial or Poisson log-likelihood by Pearson's dispersion."""
    saved_bases: np.ndarray | None = None
    """A fit passes its `extras["bases"]` here, through `dataclasses.replace`."""

    def __post_init__(self) -> None:
        self._law, count = FAMILIES[self.family], len(self.terms)
        self._trials = np.broadcast_to(self.trials, len(self.y)).astype(float)
        self._offset = np.broadcast_to(self.offset, len(self.y)).astype(float)
        self._centre, self._fixed = self.linear.mean(axis=0), 1 + len(self.columns)
        self.size = self._fixed + _WIDTH * count
        self._blocks = np.arange(self._fixed, self.size).reshape(count, _WIDTH)
        self._mean, self._sd = np.zeros(self.size), np.ones(self.size)
        places: Any = {"intercept": 0, "beta": slice(1, self._fixed), "line": self._blocks[:, 0]}
        for name in places.keys() & self.priors.keys():
            self._mean[places[name]] = self.priors[name]["mu"]
            self._sd[places[name]] = self.priors[name]["sigma"]
        self._wiggle = self.priors["wiggle"]["sigma"] if count else 1.0
        what = f"A spline design of {len(self.y):,} rows and {self.size:,} columns"
        check_size("design_bytes", 8 * len(self.y) * self.size, what, "Use fewer terms or rows")

    def engines(self) -> list[str]:
        """The default first: Laplace, once NUTS would take minutes."""
        large = self.family != "gaussian" and len(self.y) * self.size > _NUTS_CELLS
        return ["laplace", "nuts"] if large else ["nuts", "laplace"]

    @cached_property
    def bases(self) -> np.ndarray:
        """(term, B-spline, basis): the weights of `even_splines`, padded with zero columns."""
        if self.saved_bases is not None:
            return self.saved_bases
        bases = np.zeros((len(self.terms), _SPLINES, _WIDTH))
        for basis, u in zip(bases, self.smooth.T, strict=True):
            weights = penalised_weights(u, _SPLINES)
            basis[:, : weights.shape[1]] = weights
        return bases

    def design(self, linear: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """The columns that `coefficients` multiply, for any rows."""
        x = np.ones((len(linear), self.size))
        x[:, 1 : self._fixed] = linear - self._centre
        for block, basis, u in zip(self._blocks, self.bases, smooth.T, strict=True):
            x[:, block[0] : block[-1] + 1] = even_splines(basis)(u)
        return x

    def coefficients(self, posterior: Any) -> np.ndarray:
        """(chain, draw, column of `design`)."""
        beta = posterior["beta"].to_numpy().copy()
        beta[..., 0] += beta[..., 1:] @ self._centre
        if not self.terms:
            return np.asarray(beta)
        return np.concatenate([beta, posterior["spline"].values.reshape(*beta.shape[:2], -1)], -1)

    def eta(self, posterior: Any, rows: Any = slice(None)) -> np.ndarray:
        """(chain, draw, row): the linear predictor of training rows, with their offset."""
        x = self.design(self.linear[rows], self.smooth[rows])
        return np.asarray(self.coefficients(posterior) @ x.T + self._offset[rows])

    def curve(self, posterior: Any, term: int, u: np.ndarray, derivative: int = 0) -> np.ndarray:
        """(chain, draw, point): a term's curve, or a derivative in u."""
        basis = even_splines(self.bases[term])(u, derivative)
        return np.asarray(posterior["spline"].to_numpy()[:, :, term] @ basis.T)

    def mean_squares(self) -> np.ndarray:
        """(term, basis): over the training rows, so that they turn `spline` into a curve's size."""
        return np.asarray(np.einsum("ij,ij->j", self._x, self._x)[self._blocks] / len(self.y))

    def pointwise(self, posterior: Any) -> dict[str, Pointwise]:
        self._need_law("pointwise likelihood")

        def evaluate(rows: np.ndarray) -> Any:
            eta, dispersion = self.eta(posterior, rows), self._dispersions(posterior)
            return self._law.log_density(self.y[rows], eta, dispersion, self._trials[rows])

        return {"y": Pointwise("row", self.index, self.y * self._trials, evaluate)}

    def replicate(self, posterior: Any, rng: np.random.Generator) -> xr.Dataset:
        self._need_law("predictive distribution")
        y = self._law.draw(rng, self.eta(posterior), self._dispersions(posterior), self._trials)
        return dataset({"y": (["row"], self._counts(y))}, {"row": self.index})

    def to_pymc(self) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        coords = self._coords | {"column": list(self.columns), "row": np.arange(len(self.y))}
        with pm.Model(coords=coords | {"curved": np.arange(1, _WIDTH)}) as model:
            theta = self.priors["intercept"].to_pymc("intercept")[None]
            slopes = self.priors["beta"].to_pymc("slopes", dims="column") if self.columns else []
            start = theta - (slopes @ self._centre if self.columns else 0)
            pm.Deterministic("beta", pt.concatenate([start, slopes]), dims="coef")
            theta = pt.concatenate([theta, slopes])
            if self.terms:
                line = self.priors["line"].to_pymc("line", dims="term")
                wiggle = self.priors["wiggle"].to_pymc("wiggle", dims="term")
                curved = wiggle[:, None] * pm.Normal("z", dims=("term", "curved"))
                spline = pt.concatenate([line[:, None], curved], axis=1)
                pm.Deterministic("spline", spline, dims=("term", "basis"))
                theta = pt.concatenate([theta, spline.ravel()])
            eta = pm.Data("design", self._x) @ theta + pm.Data("offset", self._offset)
            if self.quasi:
                rest: Any = {"weights": self._trials, "observed": self.y, "dims": "row"}
                quasi_likelihood("y", eta, self._mode[0].dispersion, family=self.family, **rest)
            else:
                scale = self.priors["sigma"].to_pymc("sigma") if "sigma" in self.priors else 1.0
                y, trials = self._counts(self.y), self._trials.astype(int)
                observe("y", self.family, eta, y, scale=scale, trials=trials, dims="row")
        return model

    def sample(self, run: Run) -> Sample:
        """Draws, with the extras "bases", "states" (term × `STATES`), "dispersion" and "misfit"."""
        engine = self._nuts if run.engine == "nuts" else self._laplace
        theta, wiggle, sigma, statistics = engine(run)
        flat = theta.reshape(-1, self.size)
        misfit = self._misfit(flat[:100]) if run.engine == "laplace" else 0.0
        at_mean = self._expand(flat.mean(axis=0), float(np.mean(sigma**2)))
        states = self._gibbs(at_mean, _STATE_PRIOR, run.rng("states"))
        states = np.column_stack([states[:, :2], states[:, 2:].sum(axis=1)])
        theta = theta + self._mean
        theta[..., 0] -= theta[..., 1 : self._fixed] @ self._centre
        variables = {"beta": (["coef"], theta[..., : self._fixed])}
        if self.terms:
            variables["spline"] = (["term", "basis"], theta[..., self._blocks])
            variables["wiggle"] = (["term"], wiggle)
        if self.family == "gaussian":
            variables["sigma"] = ([], sigma)
        notes = [
            f"The log-likelihood is divided by Pearson's dispersion, {at_mean.dispersion:.3g}."
        ] * self.quasi + [
            "The draws are a Laplace approximation: normal, given each curve's smoothness."
        ] * (run.engine == "laplace")
        extras = {"bases": self.bases, "dispersion": at_mean.dispersion, "misfit": misfit}
        return Sample(
            dataset(variables, self._coords),
            dataset({"y": (["row"], self._counts(self.y))}, {"row": self.index}, draws=False),
            sample_stats=statistics,
            calibration=" ".join(notes) or Sample.calibration,
            extras=extras | {"states": pd.DataFrame(states, list(self.terms), list(STATES))},
        )

    @staticmethod
    def findings(run: Run, extras: Mapping[str, Any]) -> Iterator[Finding]:
        """Label a Laplace fit, and fail one whose normal form is far from the likelihood."""
        if run.engine == "laplace":
            poor = not extras["misfit"] <= 3
            message = (
                f"The posterior is a Laplace approximation{', and a poor one' * poor}: its log "
                f"density is off by {extras['misfit']:.2g} (sd over draws; below 1 is close)."
            )
            remedy = 'Refit with engine="nuts" for exact draws.'
            yield Finding("fail" if poor else "caution", "approximation", message, remedy)

    # The pieces of the model.

    @property
    def _coords(self) -> dict[str, Any]:
        names = ["Intercept", *self.columns]
        return {"coef": names, "term": list(self.terms), "basis": np.arange(_WIDTH)}

    @cached_property
    def _x(self) -> np.ndarray:
        return self.design(self.linear, self.smooth)

    @cached_property
    def _base(self) -> np.ndarray:
        """η at the prior mean, from which θ is measured below."""
        return np.asarray(self._offset + self._x @ self._mean)

    def _counts(self, y: np.ndarray) -> np.ndarray:
        return np.round(y * self._trials) if self.family == "binomial" and not self.quasi else y

    def _dispersions(self, posterior: Any) -> Any:
        return posterior["sigma"].to_numpy()[..., None] ** 2 if self.family == "gaussian" else 1.0

    def _need_law(self, what: str) -> None:
        if self.quasi:
            raise NotApplicableError(
                f"A quasi-likelihood has no {what}: use held-out rows to compare fits."
            )

    def _precision(self, wiggle: np.ndarray) -> np.ndarray:
        precision = self._sd**-2
        precision[self._blocks[:, 1:]] = wiggle[:, None] ** -2
        return precision

    # The quadratic expansion.

    def _expand(self, theta: np.ndarray, dispersion: float) -> _Expansion:
        residual, curvature = self._law.working(self.y, self._base + self._x @ theta)
        weights = self._trials / dispersion
        information = weighted_gram(self._x, weights * curvature)
        score = self._x.T @ (weights * residual) + information @ theta
        return _Expansion(theta, information, score, dispersion)

    @cached_property
    def _mode(self) -> tuple[_Expansion, np.ndarray, float]:
        """The expansion at the penalised mode, typical wiggles, and the residual df."""
        rows, gaussian = len(self.y), self.family == "gaussian"
        wiggle, theta = np.full(len(self.terms), self._wiggle), np.zeros(self.size)
        level = default_priors(
            self.family, self.y, self.linear[:, :0], 0, trials=self._trials, offset=self._offset
        )
        theta[0] = level["intercept"]["mu"] - self._mean[0]
        dispersion = level["sigma"]["sigma"] ** 2 / 100 if gaussian else 1.0
        for _ in range(20):
            data: Any = {"weights": self._trials / dispersion, "offset": self._base}
            precision, before = self._precision(wiggle), np.r_[wiggle, dispersion]
            fit = fit_glm(self._x, self.y, self._law, ridge=precision, start=theta, **data)
            theta = fit.coefficients
            df = max(rows - self.size + precision @ np.diag(_inverse(fit.information)), 1)
            if gaussian or self.quasi:
                floor = 1e-12 * level["sigma"]["sigma"] ** 2 if gaussian else 1e-12
                dispersion = max(self._law.pearson(self.y, fit.eta, df, self._trials), floor)
            expansion = self._expand(theta, dispersion)
            for j, (information, score) in enumerate(self._cavities(expansion, wiggle)):
                chances = special.softmax(self._evidence(information, score)[2:])
                wiggle[j] = self._wiggle * np.sqrt(chances @ _WIGGLES**2)
            if np.allclose(np.r_[wiggle, dispersion], before, rtol=0.02, atol=0):
                break
        return expansion, wiggle, df

    def _cavities(self, expansion: _Expansion, wiggle: np.ndarray) -> list[Any]:
        precision = self._precision(wiggle)
        covariance = _inverse(expansion.information + np.diag(precision))
        mean = covariance @ expansion.score
        return [_cavity(covariance, mean, precision, block)[:2] for block in self._blocks]

    def _evidence(self, information: np.ndarray, score: np.ndarray) -> np.ndarray:
        """One term's log evidence: out, linear, and smooth at each wiggle times its prior mass."""
        variance = self.priors["line"]["sigma"] ** 2
        sizes, _, turned = _curved_part(information, score, variance)
        line = information[0, 0] * variance
        linear = (score[0] ** 2 * variance / (1 + line) - np.log1p(line)) / 2
        squares = (self._wiggle * _WIGGLES[:, None]) ** 2
        curved = (turned**2 / (sizes + 1 / squares) - np.log1p(sizes * squares)).sum(axis=1) / 2
        # "Out" is a line of zero, not of its prior mean.
        mean = self.priors["line"]["mu"]
        out = -mean * score[0] - mean**2 * information[0, 0] / 2
        return np.r_[out, linear, linear + curved + _LOG_MASS]

    def _gibbs(
        self, expansion: _Expansion, prior: Sequence[float], rng: np.random.Generator
    ) -> np.ndarray:
        """Each term's chance of each entry of `_evidence`, with all coefficients summed out."""
        count = len(self.terms)
        with np.errstate(divide="ignore"):
            log_prior = np.log(np.r_[prior[:2], np.full(len(_WIGGLES), prior[2])])
        precision, shift = self._precision(self._mode[1]), np.zeros(self.size)
        # A column that is off keeps a trace of variance, which spares a special case.
        off = 1e5 * (np.diag(expansion.information) + precision)
        sweeps = 1 if count < 2 else _SWEEPS if prior[0] else _SWEEPS // 8
        chances, warm = np.zeros((count, len(log_prior))), sweeps // 10
        for sweep in range(warm + sweeps):
            covariance = _inverse(expansion.information + np.diag(precision))
            for j, block in enumerate(self._blocks):
                mean = covariance @ (expansion.score + shift)
                information, score, inverse = _cavity(covariance, mean, precision, block)
                chance = special.softmax(
                    self._evidence(information, score - shift[block]) + log_prior
                )
                chances[j] += chance * (sweep >= warm) / sweeps
                state = int(np.searchsorted(chance.cumsum()[:-1], rng.random()))
                precision[block] = off[block]
                shift[block[0]] = 0 if state else -self._mean[block[0]] * off[block[0]]
                if state > 0:
                    precision[block[0]] = self._sd[block[0]] ** -2
                if state > 1:
                    precision[block[1:]] = (self._wiggle * _WIGGLES[state - 2]) ** -2
                own = _inverse(information + np.diag(precision[block]))
                reach = covariance[:, block] @ inverse
                covariance += reach @ (own - covariance[block[:, None], block]) @ reach.T
                covariance = (covariance + covariance.T) / 2
        return chances

    def _misfit(self, theta: np.ndarray) -> float:
        """The spread over draws of the log-likelihood less its expansion."""
        if self.family == "gaussian":
            return 0.0
        _, information, score, dispersion = self._mode[0]
        exact = [self._trials @ self._law.quasi(self.y, self._base + self._x @ t) for t in theta]
        quadratic = theta @ score - np.sum(theta @ information * theta, axis=1) / 2
        return float(np.std(np.array(exact) / dispersion - quadratic))

    # The engines. Each returns θ, the wiggles, the root of the dispersion, and its statistics.

    def _laplace(self, run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray, xr.Dataset]:
        (expansion, typical, df), rng = self._mode, run.rng("laplace")
        shape = (run.chains, run.draws)
        wiggle = np.empty((*shape, len(self.terms)))
        for j, chance in enumerate(self._gibbs(expansion, (0, 0, 1), rng)[:, 2:]):
            jitter = np.exp(_LOG_STEP * rng.uniform(-0.5, 0.5, shape))
            wiggle[..., j] = self._wiggle * rng.choice(_WIGGLES, shape, p=chance) * jitter
        ratio = rng.chisquare(df, shape) / df if self.family == "gaussian" else np.ones(shape)
        # The likelihood's third derivative moves the mean away from the mode.
        covariance = _inverse(expansion.information + np.diag(self._precision(typical)))
        skew = self._trials * self._law.curvature(self._base + self._x @ expansion.theta)
        leverage = np.einsum("ij,ij->i", self._x @ covariance, self._x)
        score = expansion.score - self._x.T @ (skew * leverage) / (2 * expansion.dispersion)
        theta = rng.standard_normal((*shape, self.size))
        for at in np.ndindex(shape):
            precision = ratio[at] * expansion.information + np.diag(self._precision(wiggle[at]))
            root = np.linalg.cholesky(precision).T
            half = linalg.blas.dtrsv(root, ratio[at] * score, trans=1)
            theta[at] = linalg.blas.dtrsv(root, half + theta[at])
        return theta, wiggle, np.sqrt(expansion.dispersion / ratio), xr.Dataset()

    def _nuts(self, run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray, xr.Dataset]:
        expansion, typical, _ = self._mode
        curved = self._blocks[:, 1:].ravel()
        free = np.setdiff1d(np.arange(self.size), curved)
        # θ = origin + turn @ (z, b), with b the curved coefficients in each term's own axes.
        turn, origin = np.zeros((self.size, self.size)), np.zeros(self.size)
        sizes, pulls = np.empty((2, len(self.terms), _WIDTH - 1))
        for j, (information, score) in enumerate(self._cavities(expansion, typical)):
            sizes[j], axes, pulls[j] = _curved_part(information, score, self._sd[-_WIDTH] ** 2)
            turn[np.ix_(self._blocks[j, 1:], len(free) + j * len(axes) + np.arange(len(axes)))] = (
                axes
            )
        covariance = _inverse(
            expansion.information[np.ix_(free, free)] + np.diag(self._sd[free] ** -2)
        )
        origin[free] = covariance @ expansion.score[free]
        turn[free] = -covariance @ expansion.information[free] @ turn
        turn[free, : len(free)] = np.linalg.cholesky(covariance)
        turn[:, len(free) :] *= self._wiggle
        x, base, y = self._x @ turn, self._base + self._x @ origin, self.y
        scale, noise = float(np.sqrt(expansion.dispersion)), 0.0
        weights = self._trials / expansion.dispersion
        if self.family == "gaussian":  # A triangular factor stands in for all the rows.
            factor = np.linalg.qr(np.column_stack([x, y - base]) / scale, mode="r")
            x, y, base, weights = factor[:, :-1], factor[:, -1], 0 * factor[:, 0], factor[:, 0] ** 0
            noise = scale / self.priors["sigma"]["sigma"]
        knees = (1 + sizes[:, -1] * self._wiggle**2) ** -0.5
        target = nuts.Target(
            code=nuts.CODES[self.family],
            x=x,
            base=base,
            y=y,
            weights=weights,
            prior_x=turn[free] / self._sd[free, None],
            prior_base=origin[free] / self._sd[free],
            sizes=sizes * self._wiggle**2,
            pulls=pulls * self._wiggle,
            knees=knees,
            typical=np.log(typical / self._wiggle / knees),
            rows=float(len(self.y)),
            noise=noise,
        )
        points, statistics = nuts.sample(target, run)
        values, wiggle, ratio = target.unpack(points)
        return origin + values @ turn.T, self._wiggle * wiggle, scale * ratio, statistics


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix, whatever the units of its columns."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    inverse = np.linalg.inv(matrix * scale) * scale
    return np.asarray(inverse + inverse.T) / 2


def _cavity(
    covariance: np.ndarray, mean: np.ndarray, precision: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's information and score without its own prior, and its posterior precision."""
    inverse = _inverse(covariance[block[:, None], block])
    return inverse - np.diag(precision[block]), inverse @ mean[block], inverse


def _curved_part(
    information: np.ndarray, score: np.ndarray, line_variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the line summed out: the information's eigenvalues and axes, and the score on those."""
    tie = information[1:, 0] / (information[0, 0] + 1 / line_variance)
    sizes, axes = np.linalg.eigh(information[1:, 1:] - np.outer(tie, information[0, 1:]))
    return np.maximum(sizes, 0), axes, axes.T @ (score[1:] - tie * score[0])
