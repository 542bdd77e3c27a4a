"""Slow, obvious references for the credit loss engine. They share no code with it."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass
class Reference:
    """A book and its dependence. Arrays are (draw, state, obligor), or broadcast to that."""

    exposure: np.ndarray
    recovery: np.ndarray
    pd: np.ndarray
    """(draw, 1, obligor)."""
    alpha: np.ndarray
    random_recovery: bool = False
    floor: float = 0.0
    weight: np.ndarray = 1.0
    """(draw, state, 1)."""
    m: np.ndarray = 0.0
    v: np.ndarray = 1.0
    sector: np.ndarray = 0
    factor_correlation: np.ndarray = ((1.0,),)
    nu: float | None = None

    def __post_init__(self):
        given = (np.zeros((1, 1, len(self.exposure))), self.pd, self.alpha, self.weight)
        _, self.pd, self.alpha, self.weight, self.m, self.v = np.broadcast_arrays(
            *given, self.m, self.v
        )
        self.sector = np.broadcast_to(self.sector, len(self.exposure))
        self.threshold = self._threshold(self.pd)
        self.threshold_bar = self._threshold(self.pd * (1 - self.recovery) / (1 - self.floor))

    @classmethod
    def of(cls, fit):
        """From a fit's inputs and posterior draws."""
        given, posterior = fit.model._arguments, fit.posterior.stack(s=("chain", "draw"))
        book, variant, more = given["portfolio"], given["variant"], {}

        def draws(name, *dims):
            return posterior[name].transpose("s", *dims)

        if "pd" in book:
            pd = book["pd"].to_numpy()
        else:
            pd = draws("pd", "rating").sel(rating=book["rating"].to_numpy()).to_numpy()[:, None]
        if "omega" in posterior:
            firms = {"firm": book["firm"].to_numpy()}
            alpha = draws("alpha_pooled", "firm").sel(firms).to_numpy()[:, None]
            if variant in ("RFL", "RRFL"):
                alpha, more["m"], more["v"] = (
                    draws(name, "state", "firm").sel(firms).to_numpy()
                    for name in ("alpha", "m", "v")
                )
                omega = draws("omega").to_numpy()
                more["weight"] = np.column_stack([omega, 1 - omega])[..., None]
        elif "rho_rating" in posterior:
            rho = draws("rho_rating", "rating").sel(rating=book["rating"].to_numpy())
            alpha = np.sqrt(rho.to_numpy())[:, None]
        elif "mu" in posterior:
            alpha = np.sqrt(draws("rho").to_numpy())[:, None, None]
        else:
            source = given["dependence"]
            alpha = book[source].to_numpy() if isinstance(source, str) else source
        if (matrix := given["factor_correlation"]) is not None:
            more["sector"] = matrix.index.get_indexer(book["sector"])
            more["factor_correlation"] = matrix.to_numpy()
        return cls(
            book["exposure"].to_numpy(dtype=float),
            book["recovery"].to_numpy(),
            1 - (1 - pd) ** given["horizon"],
            alpha,
            variant in ("RR", "RRFL"),
            given["recovery_floor"],
            nu=given["nu"],
            **more,
        )

    def _threshold(self, pd):
        """By bisection, on the scale of the standardised latent value."""
        if self.nu:
            return stats.t.ppf(pd, self.nu)
        if pd.shape[1] == 1:
            return special.ndtri(pd)
        low, high = np.full(pd[:, :1].shape, -30.0), np.full(pd[:, :1].shape, 30.0)
        for _ in range(50):
            c = (low + high) / 2
            mass = (self.weight * special.ndtr((c - self.m) / self.v)).sum(axis=1, keepdims=True)
            low, high = np.where(mass < pd[:, :1], c, low), np.where(mass < pd[:, :1], high, c)
        return (c - self.m) / self.v

    def losses(self, rng, count):
        """Plain simulation of every latent value: (scenario, obligor)."""
        draw = rng.integers(len(self.alpha), size=count)
        state = (rng.random(count) > self.weight[draw, 0, 0]).astype(int)
        matrix = np.array(self.factor_correlation)
        factor = rng.multivariate_normal(np.zeros(len(matrix)), matrix, count)[:, self.sector]
        scale = np.sqrt(rng.chisquare(self.nu, (count, 1)) / self.nu) if self.nu else 1.0
        alpha = self.alpha[draw, state]
        spread, shared = np.sqrt(1 - alpha**2), alpha * factor
        threshold = self.threshold[draw, state] * scale
        hit = shared + spread * rng.standard_normal(shared.shape) <= threshold
        if not self.random_recovery:
            return hit * (self.exposure * (1 - self.recovery))
        p, p_bar = (
            special.ndtr((c[hit] - shared[hit]) / spread[hit])
            for c in (threshold, self.threshold_bar[draw, state] * scale)
        )
        severity = np.zeros(hit.shape)
        severity[hit] = (1 - self.floor) * p_bar / p
        return severity * self.exposure

    def totals(self, seed, count):
        rng, step = np.random.default_rng(seed), max(200_000 // len(self.exposure), 1)
        sizes = np.diff(np.append(np.arange(0, count, step), count))
        return np.concatenate([self.losses(rng, size).sum(axis=1) for size in sizes])

    def lattice(self, nodes=241):
        """P(L = 0), P(L = 1), ... by quadrature and convolution, for whole, constant losses.

        Sectors must be independent, and under the Student copula there must be one.
        """
        sizes = np.round(self.exposure * (1 - self.recovery)).astype(int)
        y = np.linspace(-8, 8, nodes)
        mass, total = special.softmax(-(y**2) / 2), np.zeros(sizes.sum() + 1)
        scales = [(1.0, 1.0)]
        if self.nu:
            x = np.linspace(-7, 5, 49)
            values = np.sqrt(stats.chi2.ppf(special.ndtr(x), self.nu) / self.nu)
            scales = list(zip(values, special.softmax(-(x**2) / 2), strict=True))
        for d, s in np.ndindex(self.alpha.shape[:2]):
            alpha = self.alpha[d, s]
            for scale, share in scales:
                shifted = self.threshold[d, s] * scale - np.outer(y, alpha)
                p, law = special.ndtr(shifted / np.sqrt(1 - alpha**2)), np.ones(1)
                for sector in np.unique(self.sector):
                    own = self.sector == sector
                    law = np.convolve(law, mass @ _convolved(p[:, own], sizes[own]))
                total += share * self.weight[d, s, 0] * law
        return total / len(self.alpha)


def _convolved(p, sizes):
    """The law of the loss at each node, adding obligors that are alike as one binomial."""
    kinds, counts = np.unique(np.vstack([sizes, p]), axis=1, return_counts=True)
    length = sizes.sum() + 1
    if counts.max() > 50:
        waves = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
        transform = np.ones((len(p), len(waves)), dtype=complex)
        for kind, count in zip(kinds.T, counts, strict=True):
            transform *= (1 + np.outer(kind[1:], waves ** int(kind[0]) - 1)) ** count
        return np.fft.irfft(transform, length)
    law = np.zeros((len(p), length))
    law[:, 0] = 1
    for size, chance in zip(sizes, p.T[..., None], strict=True):
        law = law * (1 - chance) + np.roll(law, size, axis=1) * chance
    return law


def lattice_measures(law, level):
    """VaR and ES of a distribution on 0, 1, 2, ..."""
    var = int(np.searchsorted(np.cumsum(law), level))
    return var, var + np.maximum(np.arange(len(law)) - var, 0) @ law / (1 - level)


def sample_measures(losses, level):
    """VaR and ES of plain scenarios, and their standard errors."""
    spread = np.sqrt(level * (1 - level) / len(losses))
    low, var, high = np.quantile(
        losses, level + 3 * spread * np.array([-1, 0, 1]), method="inverted_cdf"
    )
    excess = np.maximum(losses - var, 0) / (1 - level)
    return var, var + excess.mean(), (high - low) / 6, excess.std() / np.sqrt(len(losses))
