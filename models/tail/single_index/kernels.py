"""Metropolis-within-Gibbs for the sparse single-index posterior.

A sweep has two halves. The first makes the loss Gaussian, through asymmetric Laplace scales, and
moves θ or the spline's scale together with a fresh link, so the link is in effect integrated out.
An expectile has no such scales: its Gaussian is that of reweighted least squares, and the exact
loss corrects it. The second half moves θ, the link and the offsets against the plain loss. Those
moves cost a tenth as much, and the scales, which pin the fit in a tail, do not hold them back.
"""

from typing import NamedTuple

import numba
import numpy as np

from ....inference.quantile_solver import cholesky, solve_lower, solve_upper

_FAST = {"reassoc", "contract", "nsz", "nnan", "arcp"}
# Inner kernels allocate nothing, so they go without reference counts, which would cost more than
# their arithmetic.
_inner = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST, _nrt=False)
_outer = numba.njit(cache=True, nogil=True, error_model="numpy")
_JOINT_MOVES, _PLAIN_MOVES = 6, 60
_NEVER = -1e300


class Problem(NamedTuple):
    """Standardised data, the loss divided by σ*, and the prior."""

    xt: np.ndarray
    y: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    above: float
    below: float
    information: float
    """A row's expected curvature, which sizes the proposals."""
    knots: np.ndarray
    basis: np.ndarray
    intercept_sd: float
    slope_sd: float
    bend_sd: float
    log_prior: np.ndarray
    """Of one support of each size from 0 to p + 1."""


class State(NamedTuple):
    theta: np.ndarray
    active: np.ndarray
    size: np.ndarray
    link: np.ndarray
    offsets: np.ndarray
    bend: np.ndarray
    steps: np.ndarray
    """The tuned sizes of a change in one element of θ and in all, and the tuning's age."""
    menu: np.ndarray
    """The columns to offer, the promising ones several times."""
    log_offer: np.ndarray


class _Move(NamedTuple):
    """A change in two elements of θ. `first` may enter, and the term at `slot` may leave."""

    first: int
    first_by: float
    second: int
    second_by: float
    enters: bool
    slot: int
    size: int
    log_ratio: float


@_inner
def _pick(rng: np.random.Generator, count: int) -> int:
    return int(rng.random() * count)


@_inner
def _accept(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio > -rng.standard_exponential()


@_inner
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@_inner
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_inner
def _add(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += amount * source[i]


@_inner
def _check(y: np.ndarray, fitted: np.ndarray, offset: float, level: float) -> float:
    total = 0.0
    for i in range(len(y)):
        gap = y[i] - fitted[i] - offset
        total += max(level * gap, (level - 1) * gap)
    return total


@_inner
def _loss(pr: Problem, offsets: np.ndarray, fitted: np.ndarray) -> float:
    total = 0.0
    for k in range(len(offsets)):
        total += pr.weights[k] * _check(pr.y, fitted, offsets[k], pr.levels[k])
    if pr.above > 0:
        for i in range(len(fitted)):
            gap = pr.y[i] - fitted[i]
            total += (pr.above if gap > 0 else pr.below) * gap * gap
    return total


@_inner
def _normalise(raw: np.ndarray, size: int, u: np.ndarray) -> None:
    factor = np.sqrt(len(raw) / max(_dot(raw, raw), 1e-200)) if size else 0.0
    for i in range(len(raw)):
        u[i] = raw[i] * factor


@_inner
def _curve(knots: np.ndarray, powers: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    level, slope = powers[0], powers[1]
    for i in range(len(u)):
        out[i] = level + slope * u[i]
    for k in range(len(knots)):
        knot, amount = knots[k], powers[k + 2]
        for i in range(len(u)):
            past = max(u[i] - knot, 0.0)
            out[i] += amount * past * past * past


@_inner
def _design(pr: Problem, u: np.ndarray, design: np.ndarray, work: np.ndarray) -> None:
    for a in range(len(design)):
        level, slope = pr.basis[0, a], pr.basis[1, a]
        for i in range(len(u)):
            design[a, i] = level + slope * u[i]
    for k in range(len(pr.knots)):
        knot = pr.knots[k]
        for i in range(len(u)):
            past = max(u[i] - knot, 0.0)
            work[i] = past * past * past
        for a in range(2, len(design)):
            _add(design[a], pr.basis[k + 2, a], work)


@_inner
def _combine(design: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(len(link)):
        _add(out, link[a], design[a])


@_inner
def _link_sd(pr: Problem, a: int, bend: float) -> float:
    return pr.intercept_sd if a == 0 else pr.slope_sd if a == 1 else bend


@_inner
def _evidence(
    pr: Problem,
    design: np.ndarray,
    normal: np.ndarray,
    bend: float,
    factor: np.ndarray,
    white: np.ndarray,
    work: np.ndarray,
) -> float:
    """log ∫ exp(h'f − f'Wf/2) over the link's prior, where `normal` holds W and h.

    The link's conditional precision is left in `factor`, and its whitened mean in `white`.
    """
    for a in range(len(design)):
        for i in range(len(work)):
            work[i] = design[a, i] * normal[0, i]
        for b in range(a + 1):
            factor[a, b] = _dot(work, design[b])
        factor[a, a] += 1 / _link_sd(pr, a, bend) ** 2
        white[a] = _dot(design[a], normal[1])
    cholesky(factor)
    solve_lower(factor, white)
    volume = 1.0
    for a in range(len(design)):
        volume *= factor[a, a] * _link_sd(pr, a, bend)
    return _dot(white, white) / 2 - np.log(volume)


@_inner
def _gaussian(normal: np.ndarray, fitted: np.ndarray) -> float:
    total = 0.0
    for i in range(len(fitted)):
        total += fitted[i] * (normal[1, i] - normal[0, i] * fitted[i] / 2)
    return total


@_inner
def _augment(
    pr: Problem,
    offsets: np.ndarray,
    fitted: np.ndarray,
    normal: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Each row's precision W and pull h, with an inverse Gaussian draw for each check term."""
    for i in range(len(fitted)):
        gap = pr.y[i] - fitted[i]
        precision = 2 * (pr.above if gap > 0 else pr.below)
        pull = precision * pr.y[i]
        for k in range(len(offsets)):
            rate = pr.weights[k] / 2
            size, half = rate * abs(gap - offsets[k]) + 1e-12, rng.standard_normal() ** 2 / 2
            root = size + half + np.sqrt(half * (half + 2 * size))
            if rng.random() * (root + size) > root:
                root = size * size / root
            drawn = rate * rate / max(root, 1e-10)
            precision += drawn
            pull += drawn * (pr.y[i] - offsets[k]) + pr.weights[k] * (pr.levels[k] - 0.5)
        normal[0, i], normal[1, i] = precision, pull


@_inner
def _birth_ratio(value: float, fine: float) -> float:
    """The log of a new term's prior density over that of its proposal, half of which is fine."""
    return -np.log(0.5 + 0.5 / fine * np.exp(value * value * (1 - 1 / fine**2) / 2))


@_inner
def _propose(pr: Problem, st: State, rng: np.random.Generator) -> _Move:
    """Add, delete, swap or perturb. Half the time another term offsets the change, since
    correlated columns can only trade weight."""
    size, fine, kind = st.size[0], st.steps[0], rng.random()
    refused = _Move(0, 0.0, 0, 0.0, False, -1, size, _NEVER)
    adds, deletes, swaps = kind < 0.3, 0.3 <= kind < 0.6, 0.6 <= kind < 0.85
    after = size + adds - deletes
    if (size == 0 and not adds) or pr.log_prior[after] <= _NEVER:
        return refused
    slot = _pick(rng, size)
    first = st.menu[_pick(rng, len(st.menu))] if adds or swaps else st.active[slot]
    if (adds or swaps) and st.theta[first] != 0:
        return refused
    ratio = pr.log_prior[after] - pr.log_prior[size]
    if swaps:
        second = st.active[slot]
        by = st.theta[second] if _dot(pr.xt[first], pr.xt[second]) > 0 else -st.theta[second]
        ratio = st.log_offer[second] - st.log_offer[first]
        return _Move(first, by, second, -st.theta[second], True, slot, size, ratio)
    if adds:
        by = rng.standard_normal() * (fine if rng.random() < 0.5 else 1.0)
        ratio += _birth_ratio(by, fine) - np.log(after) - st.log_offer[first]
    elif deletes:
        by = -st.theta[first]
        ratio -= _birth_ratio(by, fine) - np.log(size) - st.log_offer[first]
    else:
        by = rng.standard_normal() * fine
        ratio = -by * (st.theta[first] + by / 2)
    second, second_by, others = first, 0.0, size if adds else size - 1
    if others > 0 and rng.random() < 0.5:
        second = st.active[slot if adds else (slot + 1 + _pick(rng, others)) % size]
        second_by = -by if _dot(pr.xt[first], pr.xt[second]) > 0 else by
        ratio -= second_by * (st.theta[second] + second_by / 2)
    return _Move(first, by, second, second_by, adds, slot if deletes else -1, after, ratio)


@_inner
def _try(pr: Problem, move: _Move, raw: np.ndarray, trial: np.ndarray, u: np.ndarray) -> None:
    first, second = pr.xt[move.first], pr.xt[move.second]
    for i in range(len(raw)):
        trial[i] = raw[i] + move.first_by * first[i] + move.second_by * second[i]
    _normalise(trial, move.size, u)


@_inner
def _commit(st: State, move: _Move) -> None:
    st.theta[move.first] += move.first_by
    st.theta[move.second] += move.second_by
    if move.enters:
        st.active[move.slot if move.slot >= 0 else st.size[0]] = move.first
    elif move.slot >= 0:
        st.active[move.slot] = st.active[move.size]
    st.size[0] = move.size


@_inner
def _tune(st: State, which: int, miss: float, most: float) -> None:
    st.steps[which] = min(st.steps[which] * np.exp(miss / np.sqrt(10 + st.steps[2])), most)


@_inner
def _joint_moves(
    pr: Problem,
    st: State,
    rows: np.ndarray,
    designs: np.ndarray,
    factor: np.ndarray,
    small: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """The first move draws only the link, and the second also the spline's scale."""
    raw, fitted, trial, u, new, work = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    normal, back, link, white = rows[6:8], rows[8:10], small[0], small[1]
    exact, now, evidence = len(st.offsets) > 0, 0, 0.0
    _normalise(raw, st.size[0], u)
    _design(pr, u, designs[0], work)
    _combine(designs[0], st.link, fitted)
    _augment(pr, st.offsets, fitted, normal, rng)
    for turn in range(2 + _JOINT_MOVES):
        move, bend, then = _Move(0, 0.0, 0, 0.0, False, -1, st.size[0], 0.0), st.bend[0], now
        if turn > 1:
            move, then = _propose(pr, st, rng), 1 - now
            if move.log_ratio <= _NEVER:
                continue
            _try(pr, move, raw, trial, u)
            _design(pr, u, designs[then], work)
        ratio = move.log_ratio
        if turn == 1:
            bend *= np.exp(1.2 * rng.standard_normal())
            ratio += np.log(bend / st.bend[0]) - (bend**2 - st.bend[0] ** 2) / pr.bend_sd**2 / 2
        found = _evidence(pr, designs[then], normal, bend, factor, link, work)
        if exact and turn > 0 and not _accept(rng, ratio + found - evidence):
            continue
        for a in range(len(link)):
            link[a] += rng.standard_normal()
        solve_upper(factor, link)
        _combine(designs[then], link, new)
        if not exact:
            _augment(pr, st.offsets, new, back, rng)
            ratio += found - _evidence(pr, designs[now], back, st.bend[0], factor, white, work)
            ratio += _gaussian(back, fitted) - _gaussian(normal, new)
            if not _accept(rng, ratio + _loss(pr, st.offsets, fitted) - _loss(pr, st.offsets, new)):
                continue
            _copy(normal[0], back[0])
            _copy(normal[1], back[1])
        if turn > 1:
            _commit(st, move)
            _copy(raw, trial)
        _copy(st.link, link)
        _copy(fitted, new)
        st.bend[0], now, evidence = bend, then, found


@_inner
def _index_moves(
    pr: Problem,
    st: State,
    rows: np.ndarray,
    powers: np.ndarray,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    raw, fitted, trial, u, new = rows[0], rows[1], rows[2], rows[3], rows[4]
    loss = _loss(pr, st.offsets, fitted)
    for _ in range(_PLAIN_MOVES):
        move = _propose(pr, st, rng)
        if move.log_ratio <= _NEVER:
            continue
        _try(pr, move, raw, trial, u)
        _curve(pr.knots, powers, u, new)
        found = _loss(pr, st.offsets, new)
        accepted = _accept(rng, move.log_ratio + loss - found)
        if tuning and move.size > 1 and not move.enters and move.slot < 0:
            _tune(st, 0, accepted - 0.4, 1.0)
        if accepted:
            _commit(st, move)
            _copy(raw, trial)
            _copy(fitted, new)
            loss = found


@_inner
def _block_moves(
    pr: Problem,
    st: State,
    rows: np.ndarray,
    powers: np.ndarray,
    factor: np.ndarray,
    step: np.ndarray,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    """Random walks of all active terms, shaped by their columns' correlations."""
    raw, fitted, trial, u, new = rows[0], rows[1], rows[2], rows[3], rows[4]
    size, loss = len(step), _loss(pr, st.offsets, fitted)
    sharpness = pr.information * _dot(st.link[1:], st.link[1:]) / size
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] = sharpness * _dot(pr.xt[st.active[a]], pr.xt[st.active[b]]) + (a == b)
    cholesky(factor)
    for _ in range(6):
        for a in range(size):
            step[a] = rng.standard_normal() * st.steps[1] / np.sqrt(size)
        solve_upper(factor, step)
        _copy(trial, raw)
        ratio = 0.0
        for a in range(size):
            _add(trial, step[a], pr.xt[st.active[a]])
            ratio -= step[a] * (st.theta[st.active[a]] + step[a] / 2)
        _normalise(trial, size, u)
        _curve(pr.knots, powers, u, new)
        found = _loss(pr, st.offsets, new)
        accepted = _accept(rng, ratio + loss - found)
        if tuning:
            _tune(st, 1, accepted - 0.3, 10.0)
        if accepted:
            for a in range(size):
                st.theta[st.active[a]] += step[a]
            _copy(raw, trial)
            _copy(fitted, new)
            loss = found


@_inner
def _link_moves(
    pr: Problem,
    st: State,
    rows: np.ndarray,
    design: np.ndarray,
    factor: np.ndarray,
    link: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Walk along the axes of the link's expected precision, then rescale all bends with s."""
    raw, fitted, u, new, work, normal = rows[0], rows[1], rows[3], rows[4], rows[5], rows[6:8]
    _normalise(raw, st.size[0], u)
    _design(pr, u, design, work)
    for i in range(len(u)):
        normal[0, i] = pr.information
    _evidence(pr, design, normal, st.bend[0], factor, link, work)
    loss, width = _loss(pr, st.offsets, fitted), len(link)
    for turn in range(2 * width + 2):
        bend, ratio = st.bend[0], 0.0
        if turn < 2 * width:
            for a in range(width):
                link[a] = 2.4 * rng.standard_normal() if a == turn % width else 0.0
            solve_upper(factor, link)
            for a in range(width):
                ratio -= link[a] * (st.link[a] + link[a] / 2) / _link_sd(pr, a, bend) ** 2
                link[a] += st.link[a]
        else:
            growth = np.exp(0.8 * rng.standard_normal())
            bend *= growth
            ratio = np.log(growth) - (bend**2 - st.bend[0] ** 2) / pr.bend_sd**2 / 2
            for a in range(width):
                link[a] = st.link[a] * (growth if a > 1 else 1.0)
        _combine(design, link, new)
        found = _loss(pr, st.offsets, new)
        if _accept(rng, ratio + loss - found):
            _copy(st.link, link)
            _copy(fitted, new)
            st.bend[0], loss = bend, found


@_inner
def _offset_moves(pr: Problem, st: State, fitted: np.ndarray, rng: np.random.Generator) -> None:
    """Move one level's curve at a time. The intercept takes up the offsets' mean."""
    count = len(st.offsets)
    for k in range(count):
        by = 2.4 * rng.standard_normal() / np.sqrt(pr.information * pr.y.size / count)
        offset, share = st.offsets[k], by / count
        ratio = _check(pr.y, fitted, offset, pr.levels[k])
        ratio = pr.weights[k] * (ratio - _check(pr.y, fitted, offset + by, pr.levels[k]))
        prior = share * (st.link[0] + share / 2) + by * (offset + (by - share) / 2)
        if _accept(rng, ratio - prior / pr.intercept_sd**2):
            st.offsets[k] += by
            st.link[0] += share
            for e in range(count):
                st.offsets[e] -= share
            for i in range(len(fitted)):
                fitted[i] += share


@_outer
def advance(
    pr: Problem, st: State, draws: int, thin: int, tuning: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """θ scaled to an index of unit variance, the link, s and the offsets, every `thin` sweeps."""
    (p, n), width = pr.xt.shape, len(st.link)
    directions, links = np.zeros((draws, p)), np.empty((draws, width))
    bends, offsets = np.empty(draws), np.empty((draws, len(st.offsets)))
    rows, designs = np.zeros((10, n)), np.empty((2, width, n))
    factor, small, powers = np.empty((width, width)), np.empty((2, width)), np.empty(len(pr.basis))
    raw = rows[0]
    for draw in range(draws):
        for _ in range(thin):
            # The data say nothing about the length of θ, so it is drawn from its prior.
            length = squares = 0.0
            for a in range(st.size[0]):
                length += rng.standard_normal() ** 2
                squares += st.theta[st.active[a]] ** 2
            raw.fill(0.0)
            for a in range(st.size[0]):
                st.theta[st.active[a]] *= np.sqrt(length / squares)
                _add(raw, st.theta[st.active[a]], pr.xt[st.active[a]])
            _joint_moves(pr, st, rows, designs, factor, small, rng)
            for k in range(len(powers)):
                powers[k] = _dot(pr.basis[k], st.link)
            _index_moves(pr, st, rows, powers, tuning, rng)
            size = st.size[0]
            if size > 1:
                block = np.empty((size, size))
                _block_moves(pr, st, rows, powers, block, np.empty(size), tuning, rng)
            _link_moves(pr, st, rows, designs[0], factor, small[0], rng)
            if len(st.offsets) > 1:
                _offset_moves(pr, st, rows[1], rng)
            st.steps[2] += tuning
        for a in range(st.size[0]):
            directions[draw, st.active[a]] = st.theta[st.active[a]] * np.sqrt(n / _dot(raw, raw))
        _copy(links[draw], st.link)
        _copy(offsets[draw], st.offsets)
        bends[draw] = st.bend[0]
    return directions, links, bends, offsets


@_outer
def linear_draws(
    axes: np.ndarray,
    prior_axes: np.ndarray,
    residual: np.ndarray,
    prior_position: np.ndarray,
    level: float,
    scale: float,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A linear check-loss posterior, by random walks along axes that make it roughly spherical.

    A unit step along an axis adds its row of `axes` to the fit, and its row of `prior_axes` to the
    coefficients, in prior standard deviations. Returns the distances from the start.
    """
    width, n = axes.shape
    found, position = np.empty((draws, width)), np.zeros(width)
    fitted, new, held = np.zeros(n), np.empty(n), prior_position.copy()
    loss = _check(residual, fitted, 0.0, level)
    for sweep in range(-200, 4 * draws):
        for a in range(width):
            by = 2.4 * rng.standard_normal()
            for i in range(n):
                new[i] = fitted[i] + by * axes[a, i]
            trial = _check(residual, new, 0.0, level)
            prior = by * (_dot(held, prior_axes[a]) + by * _dot(prior_axes[a], prior_axes[a]) / 2)
            if _accept(rng, (loss - trial) / scale - prior):
                _copy(fitted, new)
                _add(held, by, prior_axes[a])
                position[a] += by
                loss = trial
        if sweep >= 0:
            _copy(found[sweep // 4], position)
    return found
