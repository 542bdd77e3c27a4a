"""Draw each level's posterior, and reduce the draws to quantities that are identified."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ....inference.components import match, peak_signs, principal_axes
from ....inference.protocol import Run
from .calibration import Level
from .classical import Estimate
from .fista import expectiles
from .panel import Panel
from .sampler import Chains, Draws

CLEAR = 3.0
"""A factor is clear if it stands this many posterior standard deviations from zero."""
SHARE = 0.95
"""The effective rank is the fewest factors that hold this share of ‖XΓ‖²."""
_SANDWICH_THINNING = 2
_CHUNK_CELLS = 2_000_000


class Identified(NamedTuple):
    variables: dict[str, np.ndarray]
    """Each has chains and draws as its first axes."""
    strengths: np.ndarray
    """Each principal component of the mean fit, in posterior standard deviations."""


def draw_raw(level: Level, run: Run, tick: Callable[[int], None]) -> Draws:
    chains = Chains(level.raw(), level.start, run.chains, run.rng(f"raw {level.tau}"))
    chains.run(run.tune, tuning=True, tick=tick)
    return level.in_units(chains.run(run.draws, tick=tick))


def draw_sandwich(level: Level, run: Run, tick: Callable[[int], None]) -> Draws:
    target, back = level.sandwich()
    intercepts, left, right = level.start
    start = Draws(np.linalg.solve(back, intercepts), left, np.linalg.solve(back, right))
    chains = Chains(target, start, run.chains, run.rng(f"sandwich {level.tau}"))
    chains.run(run.tune, thin=_SANDWICH_THINNING, tick=tick)
    intercepts, left, right = chains.run(run.draws, thin=_SANDWICH_THINNING, tick=tick)
    return level.in_units(Draws(intercepts @ back.T, left, back @ right))


def anchored(draws: Draws, raw: Draws, panel: Panel, tau: float) -> Draws:
    """The sandwich draws, with the two things that the exact loss knows better.

    The sandwich gives least weight to the rows with the largest losses, which understates a tail.
    So a clear leading component is stretched until it is no weaker than in the `raw` draws, and
    the mean intercepts are then the exact expectiles of what is left.
    """
    mean = _mean_product(draws.left, draws.right)
    paths, sizes, patterns = np.linalg.svd(panel.x @ mean, full_matrices=False)
    along, pattern = paths[:, 0] @ panel.x, patterns[0]
    reach = along @ draws.left
    if sizes[0] > CLEAR * np.vecdot(reach, pattern @ draws.right).std():
        lacking = max(along @ _mean_product(raw.left, raw.right) @ pattern / sizes[0] - 1, 0)
        direction = lacking * mean @ pattern / sizes[0]
        draws = draws._replace(left=draws.left + direction[:, None] * reach[..., None, :])
        mean += np.outer(direction, along @ mean)
    if panel.intercept == "none":
        return draws
    shift = expectiles(panel.y - panel.x @ mean, tau) - draws.intercepts.mean(axis=(0, 1))
    return draws._replace(intercepts=draws.intercepts + shift)


def identify(draws: Draws, panel: Panel, classical: Estimate) -> Identified:
    """Each draw's SVD, with signs that agree between draws and with the classical loadings."""
    mean, width = _mean_product(draws.left, draws.right), draws.left.shape[-1]
    reference = np.linalg.svd(mean, full_matrices=False)[2][:width].T
    reference = reference * orientation(reference, classical)
    root, marked = np.linalg.qr(panel.x, mode="r"), panel.x[panel.marked_rows()]
    paths, _, patterns = np.linalg.svd(root @ mean, full_matrices=False)

    def reduce(intercepts: Any, left: Any, right: Any) -> dict[str, np.ndarray]:
        directions, values, loadings = principal_axes(left, right)
        signs = match(loadings, reference, reorder=False)
        directions, loadings = signs.apply(directions), signs.apply(loadings)
        fitted = root @ directions * values[:, None]
        shares = np.linalg.eigvalsh(fitted.mT @ fitted)[:, ::-1].cumsum(axis=1)
        return {
            "singular_value": values,
            "loading": loadings.mT,
            "direction": directions.mT,
            "intercept": intercepts * panel.y_scale,
            "expectile": (intercepts[:, None] + marked @ left @ right.mT) * panel.y_scale,
            "effective_rank": 1 + (shares < SHARE * shares[:, -1:]).sum(axis=1),
            "projection": np.vecdot(paths[:, :width].T @ fitted, patterns[:width] @ loadings),
        }

    flat = [x.reshape(-1, *x.shape[2:]) for x in draws]
    step = max(_CHUNK_CELLS // (sum(mean.shape) * width), 1)
    parts = [reduce(*(x[i : i + step] for x in flat)) for i in range(0, len(flat[0]), step)]
    found = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    projection = found.pop("projection")
    spread = projection.std(axis=0)
    return Identified(
        {name: x.reshape(*draws.left.shape[:2], *x.shape[1:]) for name, x in found.items()},
        projection.mean(axis=0) / np.where(spread > 0, spread, np.inf),
    )


def orientation(loadings: np.ndarray, classical: Estimate) -> np.ndarray:
    """Signs that agree with the classical loadings, or past their rank make the peak positive."""
    signs, shared = peak_signs(loadings)[0], min(classical.rank, loadings.shape[1])
    agreement = (loadings[:, :shared] * classical.loadings[:, :shared]).sum(axis=0)
    signs[:shared] = np.where(agreement < 0, -1.0, 1.0)
    return signs


def _mean_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = sum(np.tensordot(a, b, ((0, 2), (0, 2))) for a, b in zip(left, right, strict=True))
    return np.asarray(total / (left.shape[0] * left.shape[1]))
