"""A random forest, gradient boosting and a ReLU network, tuned on the last periods of a window."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .linear import Forecast
from .panel import Counts

_RATES = np.arange(20, 101, 5) / 100
_TREES = {"rows": _RATES, "columns": _RATES, "leaf": 2 ** np.arange(2, 10)}
GRIDS: dict[str, dict[str, Any]] = {
    "RF": {"depth": np.arange(7, 20), **_TREES},
    "GBM": {
        "depth": np.arange(7, 22),
        **_TREES,
        "rate": np.arange(1, 21) / 100,
        "annealing": np.arange(990, 999) / 1000,
    },
    "NN": {"layers": [1, 2], "units": [64, 128, 256, 512], "epochs": [1, 10, 20]},
}
_STAGE, _MOST_TREES, _PATIENCE, _GAIN = 10, 10_000, 5, 1e-4


@dataclass(frozen=True, eq=False)
class Learned:
    """The best candidate, refitted to the whole window."""

    kind: str
    stages: list[Any]
    counts: Counts
    trials: list[dict[str, Any]]
    """Each candidate's settings, and its error in the validation periods."""
    importance: np.ndarray
    """The rise in that error when each column of x, and then the exposure, is shuffled."""

    def forecast(self, x: np.ndarray, exposure: np.ndarray) -> Forecast:
        with threadpool_limits(1, "openmp"):
            scaled = _predict(self.kind, self.stages, _inputs(self.counts, x, exposure))
        return Forecast(self.counts.y.mean() + _spread(self.counts) * scaled)


def learn(kind: str, counts: Counts, validation: int, search: int, seed: Any) -> Learned:
    """Try `search` random settings on the last `validation` periods."""
    import sklearn.ensemble  # noqa: F401  Loads OpenMP, so that the limit below reaches it.

    rng, scale = np.random.default_rng(seed), _spread(counts)
    x, y = _inputs(counts, counts.x, counts.exposure), (counts.y.ravel() - counts.y.mean()) / scale
    cut = y.size - validation * counts.y.shape[1]
    grid = dict(GRIDS[kind])
    if "leaf" in grid:  # Larger leaves would leave a small panel no split.
        grid["leaf"] = grid["leaf"][grid["leaf"] <= max(cut / 20, 4)]

    def error(predicted: np.ndarray) -> float:
        return float(np.mean((y[cut:] - predicted) ** 2) * scale**2)

    def attempt() -> tuple[dict[str, Any], list[Any]]:
        settings = {name: rng.choice(values).item() for name, values in grid.items()}
        stages, errors, total = [], [], np.zeros(y.size - cut)
        for stage in islice(_grow(kind, settings, x[:cut], y[:cut], rng), _MOST_TREES // _STAGE):
            stages.append(stage)
            total += stage.predict(x[cut:])
            errors.append(error(total / (len(stages) if kind == "RF" else 1)))
            if min(errors[-_PATIENCE:]) > (1 - _GAIN) * min(errors[:-_PATIENCE], default=np.inf):
                break
        # More trees never harm a forest, but boosting is cut back to its best score.
        kept = int(np.argmin(errors)) + 1 if kind == "GBM" else len(stages)
        trees = {} if kind == "NN" else {"trees": _STAGE * kept}
        return {"mse": errors[kept - 1], **settings, **trees}, stages[:kept]

    with threadpool_limits(1, "openmp"):
        tried = [attempt() for _ in range(search)]
        best, stages = min(tried, key=lambda pair: pair[0]["mse"])
        importance = np.zeros(x.shape[1])
        for j in range(x.shape[1]):
            shuffled = x[cut:].copy()
            shuffled[:, j] = rng.permutation(shuffled[:, j])
            importance[j] = error(_predict(kind, stages, shuffled)) - best["mse"]
        stages = list(islice(_grow(kind, best, x, y, rng), len(stages)))
    return Learned(kind, stages, counts, [trial for trial, _ in tried], importance)


def _spread(counts: Counts) -> float:
    return float(counts.y.std()) or 1.0


def _inputs(counts: Counts, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Standardised as in `counts`."""
    size = (exposure.ravel() - counts.exposure.mean()) / (counts.exposure.std() or 1.0)
    return np.column_stack([x.reshape(exposure.size, -1) @ counts.basis[:, 1:], size])


def _predict(kind: str, stages: list[Any], x: np.ndarray) -> np.ndarray:
    return np.asarray(sum(s.predict(x) for s in stages) / (len(stages) if kind == "RF" else 1))


def _grow(
    kind: str, settings: dict[str, Any], x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> Iterator[Any]:
    """Stages of ten trees, to average or to add; or the one network."""
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
    from sklearn.neural_network import MLPRegressor

    if kind == "NN":
        network = MLPRegressor(
            hidden_layer_sizes=[settings["units"]] * settings["layers"],
            batch_size=int(np.clip(len(y) // 100, 1, 200)),
            random_state=np.random.RandomState(rng.integers(2**31)),
        )
        for _ in range(settings["epochs"]):
            network.partial_fit(x, y)
        yield network
        return
    size = max(round(settings["rows"] * len(y)), 2)
    for trees in count(0, _STAGE):
        shared = {"max_depth": settings["depth"], "min_samples_leaf": settings["leaf"]}
        shared |= {"max_features": settings["columns"], "random_state": int(rng.integers(2**31))}
        if kind == "RF":
            yield RandomForestRegressor(_STAGE, max_samples=size, **shared).fit(x, y)
            continue
        rows = rng.permutation(len(y))[:size]
        rate = settings["rate"] * settings["annealing"] ** trees
        stage = HistGradientBoostingRegressor(
            learning_rate=rate, max_iter=_STAGE, max_leaf_nodes=None, early_stopping=False, **shared
        ).fit(x[rows], y[rows])
        y = y - stage.predict(x)
        yield stage
