"""A blocked Gibbs sampler on cell statistics, whose cost is free of the number of interviews.

A *form* F stands for the likelihood exp(-v′Fv / 2) of v = (news effects, other slopes, -1). One
step, `_blur`, integrates out independent normal noise on one effect. It serves for the period
shocks η, the yearly steps of ψ and the first ψ of a regime alike, so running it backwards through
the years is an information filter. Prior means are zero and slopes have unit prior variance.
"""

from typing import NamedTuple

import numba
import numpy as np

from ....inference.engines import Advance

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


class Cells(NamedTuple):
    """The interviews, grouped by period and exposure class. Columns are (news, controls, y)."""

    period: np.ndarray
    exposure: np.ndarray
    mass: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    """The centred cross-products of (controls, y): news is constant within a cell."""
    year: np.ndarray
    """For each period, the stretch over which ψ is constant."""
    gap: np.ndarray
    """For each year, the time since the last; zero where a regime begins."""


class Scales(NamedTuple):
    """The priors. The inverse gammas are (shape, scale)."""

    first: np.ndarray
    drift: np.ndarray
    shock: np.ndarray
    variance: tuple[np.ndarray, np.ndarray]
    kappa: tuple[float, float]


@_kernel
def _blur(form: np.ndarray, k: int, variance: float) -> float:
    """Add noise to effect k, in place. The likelihood is divided by the root of the result."""
    scale = 1 + variance * form[k, k]
    gain, size = variance / scale, len(form)
    for i in range(size):
        if i != k:
            factor = gain * form[i, k]
            for j in range(size):
                form[i, j] -= factor * form[k, j]
    for j in range(size):
        form[k, j] /= scale
    return scale


@_kernel
def _add(total: np.ndarray, form: np.ndarray) -> None:
    for i in range(len(form)):
        for j in range(len(form)):
            total[i, j] += form[i, j]


@_kernel
def _filter(
    years: np.ndarray, gap: np.ndarray, first: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, float]:
    """What each year and those after it say about its ψ, and the log evidence with ψ gone."""
    ahead, evidence = years.copy(), 0.0
    for y in range(len(years) - 1, -1, -1):
        form = ahead[y].copy()
        for k in range(len(first)):
            evidence -= np.log(_blur(form, k, drift[k] ** 2 * gap[y] if gap[y] else first[k] ** 2))
        if gap[y]:
            _add(ahead[y - 1], form)
        else:
            evidence -= form[-1, -1]
    return ahead, evidence / 2


@_kernel
def _pool(forms: np.ndarray, year: np.ndarray, k: int, variance: float) -> tuple[np.ndarray, float]:
    """Each year's sum of the periods' forms, were each blurred; and the log evidence lost."""
    size = forms.shape[1]
    years, evidence = np.zeros((year[-1] + 1, size, size)), 0.0
    for t in range(len(forms)):
        scale = 1 + variance * forms[t, k, k]
        evidence -= np.log(scale) / 2
        gain, y = variance / scale, year[t]
        for i in range(size):
            factor = gain * forms[t, i, k]
            for j in range(size):
                years[y, i, j] += forms[t, i, j] - factor * forms[t, k, j]
    return years, evidence


@_kernel
def _draw(form: np.ndarray, x: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> None:
    """Replace `x` by a draw from the form times the prior N(x, diag sd²)."""
    size = len(x)
    root, step = np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        pull = form[i, size]
        for j in range(size):
            pull -= form[i, j] * x[j]
        pull *= sd[i]
        for j in range(i + 1):
            value = sd[i] * form[i, j] * sd[j] + (i == j)
            for m in range(j):
                value -= root[i, m] * root[j, m]
            root[i, j] = np.sqrt(value) if i == j else value / root[j, j]
            pull -= root[i, j] * step[j]
        step[i] = pull / root[i, i]
    for i in range(size - 1, -1, -1):
        value = step[i] + rng.standard_normal()
        for j in range(i + 1, size):
            value -= root[j, i] * step[j]
        step[i] = value / root[i, i]
        x[i] += sd[i] * step[i]


@_kernel
def _forms(cells: Cells, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each period's form with θ integrated out, its weighted means, and their total weight."""
    count, size = len(cells.year), cells.mean.shape[1]
    news = size - cells.scatter.shape[1]
    forms, centre, total = np.zeros((count, size, size)), np.zeros((count, size)), np.zeros(count)
    apart = np.zeros(size)
    for c in range(len(precision)):
        t, weight = cells.period[c], precision[c] * cells.mass[c]
        total[t] += weight
        share = weight / total[t]
        for i in range(size):
            apart[i] = cells.mean[c, i] - centre[t, i]
            centre[t, i] += share * apart[i]
        for i in range(size):
            for j in range(size):
                forms[t, i, j] += weight * (1 - share) * apart[i] * apart[j]
        for i in range(size - news):
            for j in range(size - news):
                forms[t, news + i, news + j] += precision[c] * cells.scatter[c, i, j]
    return forms, centre, total


@_kernel
def _blurred(forms: np.ndarray, shock: np.ndarray) -> np.ndarray:
    forms = forms.copy()
    for t in range(len(forms)):
        for k in range(len(shock)):
            _blur(forms[t], k, shock[k] ** 2)
    return forms


@_kernel
def _slice_scales(
    forms: np.ndarray,
    cells: Cells,
    first: np.ndarray,
    sds: np.ndarray,
    priors: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update ω and τ, the rows of `sds`, with ψ, η and θ gone. Returns `_filter`'s forms.

    A change of one ω is a rank-one change of each form. The density is even in each scale, so the
    slice may cross zero.
    """
    for row in range(2):
        years, _ = _pool(forms, cells.year, 0 * row, 0.0)
        ahead, current = _filter(years, cells.gap, first, sds[1])
        for k in range(len(first)):
            old, width = sds[row, k], 4 * priors[row, k]
            floor = current - (old / priors[row, k]) ** 2 / 2 + np.log(rng.random())
            low = old - width * rng.random()
            high, lost = low + width, 0.0
            for _ in range(1000):
                new = low + (high - low) * rng.random()
                sds[row, k] = abs(new)
                if row == 0:
                    years, lost = _pool(forms, cells.year, k, new**2 - old**2)
                ahead, current = _filter(years, cells.gap, first, sds[1])
                if current + lost - (new / priors[row, k]) ** 2 / 2 >= floor:
                    break
                low, high = (new, high) if new < old else (low, new)
            if row == 0:
                for t in range(len(forms)):
                    _blur(forms[t], k, new**2 - old**2)
    return ahead


@_kernel
def _draw_effects(
    ahead: np.ndarray,
    forms: np.ndarray,
    cells: Cells,
    first: np.ndarray,
    sds: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """ψ forwards through the years, and then each period's φ = ψ + η."""
    news = len(first)
    psi, phi, step = np.zeros((len(ahead), news)), np.zeros((len(forms), news)), np.zeros(news)
    for y in range(len(ahead)):
        for k in range(news):
            psi[y, k] = psi[y - 1, k] if cells.gap[y] else 0.0
            step[k] = sds[1, k] * np.sqrt(cells.gap[y]) if cells.gap[y] else first[k]
        _draw(ahead[y], psi[y], step, rng)
    for t in range(len(forms)):
        for k in range(news):
            phi[t, k] = psi[cells.year[t], k]
        _draw(forms[t], phi[t], sds[0], rng)
    return psi, phi


def start_chain(cells: Cells, scales: Scales, rng: np.random.Generator) -> Advance:
    """A chain from dispersed variances."""
    news, (count, size) = len(scales.first), (len(cells.year), cells.mean.shape[1])
    openings = np.flatnonzero(cells.gap == 0)
    regime = np.cumsum(cells.gap == 0)[cells.year] - 1
    edges = np.searchsorted(regime, np.arange(len(openings) + 1))
    cell_edges = np.searchsorted(cells.period, edges)
    masses = np.bincount(cells.period, cells.mass), np.bincount(cells.exposure, cells.mass, 1)
    priors = np.array([scales.shock, scales.drift])
    sds = np.minimum(priors, 0.1) * np.abs(rng.standard_normal(priors.shape))
    variance, kappa = rng.lognormal(0, 0.5, count), np.ones(len(masses[1]))
    prior_sd = np.r_[scales.first, np.ones(size - news - 1)]
    scatter = cells.scatter.reshape(len(cells.mass), -1)

    def sweep() -> dict[str, np.ndarray]:
        precision = 1 / (variance[cells.period] * kappa[cells.exposure])
        forms, centre, total = _forms(cells, precision)
        years, _ = _pool(_blurred(forms, sds[0]), cells.year, 0, 0.0)
        ahead, _ = _filter(years, cells.gap, scales.first, sds[1])
        slopes = np.zeros((len(openings), size))
        given, squares = np.empty((count, news + 1, news + 1)), np.empty(len(cells.mass))
        for g, opening in enumerate(openings):
            _draw(ahead[opening], slopes[g, :-1], prior_sd, rng)
            slopes[g, -1] = -1
            fix, rest = np.eye(size, news + 1), slopes[g, news:]
            fix[news:, -1] = -rest
            ours, their_cells = slice(*edges[g : g + 2]), slice(*cell_edges[g : g + 2])
            given[ours] = fix.T @ forms[ours] @ fix
            squares[their_cells] = scatter[their_cells] @ np.outer(rest, rest).ravel()
        ahead = _slice_scales(_blurred(given, sds[0]), cells, scales.first, sds, priors, rng)
        psi, phi = _draw_effects(ahead, given, cells, scales.first, sds, rng)
        v = np.c_[phi, slopes[regime, news:]]
        theta = rng.normal(-np.einsum("ti,ti->t", centre, v), total**-0.5)
        gaps = np.einsum("ci,ci->c", cells.mean, v[cells.period]) + theta[cells.period]
        squares += cells.mass * gaps**2
        halves = np.bincount(cells.period, squares / kappa[cells.exposure]) / 2
        variance[:] = (scales.variance[1] + halves) / rng.gamma(scales.variance[0] + masses[0] / 2)
        halves = np.bincount(cells.exposure, squares / variance[cells.period]) / 2
        kappa[1:] = ((scales.kappa[1] + halves) / rng.gamma(scales.kappa[0] + masses[1] / 2))[1:]
        state = {"sds": sds.copy(), "variance": variance.copy(), "kappa": kappa.copy()}
        return {"psi": psi, "phi": phi, "gamma": slopes[:, news:-1], "theta": theta, **state}

    def advance(sweeps: int, tuning: bool) -> dict[str, np.ndarray]:
        draws = [sweep() for _ in range(sweeps)]
        return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}

    return advance
