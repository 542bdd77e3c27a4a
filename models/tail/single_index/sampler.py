"""Metropolis-within-Gibbs for the sparse single-index posterior.

A sweep has two halves. The first makes the loss Gaussian, through asymmetric Laplace scales, and
moves θ or the spline's scale together with a fresh link, so the link is in effect integrated out.
An expectile has no such scales: its Gaussian is that of reweighted least squares, and the exact
loss corrects it. The second half moves θ, the link and the offsets against the plain loss. Those
moves cost a tenth as much, and the scales, which pin the fit in a tail, do not hold them back.
"""

from typing import NamedTuple

import numpy as np

from ....inference.quantile_solver import cholesky, solve_upper
from .loops import accept, add, check_sum, copy, dot, inner, outer, pick
from .target import (
    Problem,
    augment,
    combine,
    curve,
    fill_design,
    gaussian,
    link_sd,
    log_evidence,
    normalise,
    total_loss,
)

_JOINT_MOVES, _PLAIN_MOVES = 6, 60
_NEVER = -1e300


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


@inner
def _birth_ratio(value: float, fine: float) -> float:
    """The log of a new term's prior density over that of its proposal, half of which is fine."""
    return -np.log(0.5 + 0.5 / fine * np.exp(value * value * (1 - 1 / fine**2) / 2))


@inner
def _propose(pr: Problem, st: State, rng: np.random.Generator) -> _Move:
    """Add, delete, swap or perturb. Half the time another term offsets the change, since
    correlated columns can only trade weight."""
    size, fine, kind = st.size[0], st.steps[0], rng.random()
    refused = _Move(0, 0.0, 0, 0.0, False, -1, size, _NEVER)
    adds, deletes, swaps = kind < 0.3, 0.3 <= kind < 0.6, 0.6 <= kind < 0.85
    after = size + adds - deletes
    if (size == 0 and not adds) or pr.log_prior[after] <= _NEVER:
        return refused
    slot = pick(rng, size)
    first = st.menu[pick(rng, len(st.menu))] if adds or swaps else st.active[slot]
    if (adds or swaps) and st.theta[first] != 0:
        return refused
    ratio = pr.log_prior[after] - pr.log_prior[size]
    if swaps:
        second = st.active[slot]
        by = st.theta[second] if dot(pr.xt[first], pr.xt[second]) > 0 else -st.theta[second]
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
        second = st.active[slot if adds else (slot + 1 + pick(rng, others)) % size]
        second_by = -by if dot(pr.xt[first], pr.xt[second]) > 0 else by
        ratio -= second_by * (st.theta[second] + second_by / 2)
    return _Move(first, by, second, second_by, adds, slot if deletes else -1, after, ratio)


@inner
def _try(pr: Problem, move: _Move, raw: np.ndarray, trial: np.ndarray, u: np.ndarray) -> None:
    first, second = pr.xt[move.first], pr.xt[move.second]
    for i in range(len(raw)):
        trial[i] = raw[i] + move.first_by * first[i] + move.second_by * second[i]
    normalise(trial, move.size, u)


@inner
def _commit(st: State, move: _Move) -> None:
    st.theta[move.first] += move.first_by
    st.theta[move.second] += move.second_by
    if move.enters:
        st.active[move.slot if move.slot >= 0 else st.size[0]] = move.first
    elif move.slot >= 0:
        st.active[move.slot] = st.active[move.size]
    st.size[0] = move.size


@inner
def _tune(st: State, which: int, miss: float, most: float) -> None:
    st.steps[which] = min(st.steps[which] * np.exp(miss / np.sqrt(10 + st.steps[2])), most)


@inner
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
    normalise(raw, st.size[0], u)
    fill_design(pr, u, designs[0], work)
    combine(designs[0], st.link, fitted)
    augment(pr, st.offsets, fitted, normal, rng)
    for turn in range(2 + _JOINT_MOVES):
        move, bend, then = _Move(0, 0.0, 0, 0.0, False, -1, st.size[0], 0.0), st.bend[0], now
        if turn > 1:
            move, then = _propose(pr, st, rng), 1 - now
            if move.log_ratio <= _NEVER:
                continue
            _try(pr, move, raw, trial, u)
            fill_design(pr, u, designs[then], work)
        ratio = move.log_ratio
        if turn == 1:
            bend *= np.exp(1.2 * rng.standard_normal())
            ratio += np.log(bend / st.bend[0]) - (bend**2 - st.bend[0] ** 2) / pr.bend_sd**2 / 2
        found = log_evidence(pr, designs[then], normal, bend, factor, link, work)
        if exact and turn > 0 and not accept(rng, ratio + found - evidence):
            continue
        for a in range(len(link)):
            link[a] += rng.standard_normal()
        solve_upper(factor, link)
        combine(designs[then], link, new)
        if not exact:
            augment(pr, st.offsets, new, back, rng)
            ratio += found - log_evidence(pr, designs[now], back, st.bend[0], factor, white, work)
            ratio += gaussian(back, fitted) - gaussian(normal, new)
            if not accept(
                rng, ratio + total_loss(pr, st.offsets, fitted) - total_loss(pr, st.offsets, new)
            ):
                continue
            copy(normal[0], back[0])
            copy(normal[1], back[1])
        if turn > 1:
            _commit(st, move)
            copy(raw, trial)
        copy(st.link, link)
        copy(fitted, new)
        st.bend[0], now, evidence = bend, then, found


@inner
def _index_moves(
    pr: Problem,
    st: State,
    rows: np.ndarray,
    powers: np.ndarray,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    raw, fitted, trial, u, new = rows[0], rows[1], rows[2], rows[3], rows[4]
    loss = total_loss(pr, st.offsets, fitted)
    for _ in range(_PLAIN_MOVES):
        move = _propose(pr, st, rng)
        if move.log_ratio <= _NEVER:
            continue
        _try(pr, move, raw, trial, u)
        curve(pr.knots, powers, u, new)
        found = total_loss(pr, st.offsets, new)
        accepted = accept(rng, move.log_ratio + loss - found)
        if tuning and move.size > 1 and not move.enters and move.slot < 0:
            _tune(st, 0, accepted - 0.4, 1.0)
        if accepted:
            _commit(st, move)
            copy(raw, trial)
            copy(fitted, new)
            loss = found


@inner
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
    size, loss = len(step), total_loss(pr, st.offsets, fitted)
    sharpness = pr.information * dot(st.link[1:], st.link[1:]) / size
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] = sharpness * dot(pr.xt[st.active[a]], pr.xt[st.active[b]]) + (a == b)
    cholesky(factor)
    for _ in range(6):
        for a in range(size):
            step[a] = rng.standard_normal() * st.steps[1] / np.sqrt(size)
        solve_upper(factor, step)
        copy(trial, raw)
        ratio = 0.0
        for a in range(size):
            add(trial, step[a], pr.xt[st.active[a]])
            ratio -= step[a] * (st.theta[st.active[a]] + step[a] / 2)
        normalise(trial, size, u)
        curve(pr.knots, powers, u, new)
        found = total_loss(pr, st.offsets, new)
        accepted = accept(rng, ratio + loss - found)
        if tuning:
            _tune(st, 1, accepted - 0.3, 10.0)
        if accepted:
            for a in range(size):
                st.theta[st.active[a]] += step[a]
            copy(raw, trial)
            copy(fitted, new)
            loss = found


@inner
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
    normalise(raw, st.size[0], u)
    fill_design(pr, u, design, work)
    for i in range(len(u)):
        normal[0, i] = pr.information
    log_evidence(pr, design, normal, st.bend[0], factor, link, work)
    loss, width = total_loss(pr, st.offsets, fitted), len(link)
    for turn in range(2 * width + 2):
        bend, ratio = st.bend[0], 0.0
        if turn < 2 * width:
            for a in range(width):
                link[a] = 2.4 * rng.standard_normal() if a == turn % width else 0.0
            solve_upper(factor, link)
            for a in range(width):
                ratio -= link[a] * (st.link[a] + link[a] / 2) / link_sd(pr, a, bend) ** 2
                link[a] += st.link[a]
        else:
            growth = np.exp(0.8 * rng.standard_normal())
            bend *= growth
            ratio = np.log(growth) - (bend**2 - st.bend[0] ** 2) / pr.bend_sd**2 / 2
            for a in range(width):
                link[a] = st.link[a] * (growth if a > 1 else 1.0)
        combine(design, link, new)
        found = total_loss(pr, st.offsets, new)
        if accept(rng, ratio + loss - found):
            copy(st.link, link)
            copy(fitted, new)
            st.bend[0], loss = bend, found


@inner
def _offset_moves(pr: Problem, st: State, fitted: np.ndarray, rng: np.random.Generator) -> None:
    """Move one level's curve at a time. The intercept takes up the offsets' mean."""
    count = len(st.offsets)
    for k in range(count):
        by = 2.4 * rng.standard_normal() / np.sqrt(pr.information * pr.y.size / count)
        offset, share = st.offsets[k], by / count
        ratio = check_sum(pr.y, fitted, offset, pr.levels[k])
        ratio = pr.weights[k] * (ratio - check_sum(pr.y, fitted, offset + by, pr.levels[k]))
        prior = share * (st.link[0] + share / 2) + by * (offset + (by - share) / 2)
        if accept(rng, ratio - prior / pr.intercept_sd**2):
            st.offsets[k] += by
            st.link[0] += share
            for e in range(count):
                st.offsets[e] -= share
            for i in range(len(fitted)):
                fitted[i] += share


@outer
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
                add(raw, st.theta[st.active[a]], pr.xt[st.active[a]])
            _joint_moves(pr, st, rows, designs, factor, small, rng)
            for k in range(len(powers)):
                powers[k] = dot(pr.basis[k], st.link)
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
            directions[draw, st.active[a]] = st.theta[st.active[a]] * np.sqrt(n / dot(raw, raw))
        copy(links[draw], st.link)
        copy(offsets[draw], st.offsets)
        bends[draw] = st.bend[0]
    return directions, links, bends, offsets
