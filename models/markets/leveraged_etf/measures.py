"""The arithmetic of a daily-reset fund over a period: drag, the best case and the shortfall."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

YEAR = 252
SMC_LEVELS = (0.05, 0.5, 0.95)
_ROUNDING = 1e-12


def log_growth(returns: Any) -> np.ndarray:
    """log(1 + R), which is -inf once everything is lost."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log1p(np.maximum(returns, -1.0)))


def log_best(total: Any, leverage: float, days: Any) -> np.ndarray:
    """log(1 + R_max): the fund's growth had the index made its log return `total` evenly."""
    return np.asarray(days * log_growth(leverage * np.expm1(total / days)))


def smc(best: Any, growth: Any) -> np.ndarray:
    """The shortfall, from the logs of the best and the actual growth. Infinite after a wipe-out."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isneginf(growth), np.inf, np.expm1(best - growth))


class Outcomes(NamedTuple):
    """What became of the index and the fund on each path."""

    index_return: np.ndarray
    fund_return: np.ndarray
    best_return: np.ndarray
    drag: np.ndarray
    smc: np.ndarray

    @classmethod
    def of_logs(
        cls, total: np.ndarray, costless: np.ndarray, growth: np.ndarray, leverage: float, days: int
    ) -> "Outcomes":
        """From the log growth of the index, of a fund without costs or errors, and of the fund."""
        best, index = log_best(total, leverage, days), np.expm1(total)
        drag = np.expm1(costless) - np.maximum(leverage * index, -1)
        return cls(index, np.expm1(growth), np.expm1(best), drag, smc(best, growth))

    @classmethod
    def of_paths(cls, x: np.ndarray, extra: Any, leverage: float) -> "Outcomes":
        """From daily index log returns along the last axis, and what the fund adds to β R."""
        levered = leverage * np.expm1(x)
        logs = (x, log_growth(levered), log_growth(levered + extra))
        total, costless, growth = (values.sum(axis=-1) for values in logs)
        return cls.of_logs(total, costless, growth, leverage, x.shape[-1])

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._asdict()).rename_axis("path")

    def statistics(self, level: float) -> dict[str, np.ndarray]:
        """Summaries along the last axis. Those of SMC are over the paths that are not wiped out."""
        ordered, count = np.sort(self.smc), self.smc.shape[-1]
        alive = np.isfinite(ordered).sum(axis=-1)
        ordered = np.where(np.isfinite(ordered), ordered, 0.0)
        ranks = np.multiply.outer(alive, SMC_LEVELS).astype(int)
        losses, tail = np.sort(-self.fund_return)[..., ::-1], (1 - level) * count
        return {
            "smc_mean": ordered.sum(axis=-1) / np.maximum(alive, 1),
            "smc_quantile": np.take_along_axis(ordered, ranks, axis=-1),
            "fund_mean": self.fund_return.mean(axis=-1),
            "var": np.quantile(losses, level, axis=-1, method="median_unbiased"),
            "es": losses @ np.clip(tail - np.arange(count), 0, 1) / tail,
            "prob_drag": (self.drag < -_ROUNDING).mean(axis=-1),
            "prob_wipeout": 1 - alive / count,
        }

    def tail_probability(self, observed: float) -> np.ndarray:
        """The share of paths whose shortfall is at least `observed`."""
        return np.asarray((self.smc >= observed - _ROUNDING).mean(axis=-1))

    def scenario(self, prob: float, level: float) -> dict[str, float]:
        """A row of `predict()`."""
        ends = np.quantile(self.fund_return, [(1 - prob) / 2, 0.5, (1 + prob) / 2])
        found = self.statistics(level)
        row = {
            "best": self.best_return[0].round(12) + 0
            if np.ptp(self.index_return) < 1e-9
            else np.nan
        }
        row |= {"mean": found["fund_mean"]}
        row |= dict(zip(("lower", "median", "upper"), ends, strict=True))
        row |= {name: found[name] for name in ("var", "es", "prob_drag", "prob_wipeout")}
        row |= {"smc_median": np.quantile(self.smc, 0.5, method="lower")}
        return {name: float(value) for name, value in row.items()}


def rolling(daily: pd.DataFrame, leverage: float, days: int) -> pd.DataFrame:
    """The statistics of every window, labelled by its last day, with the log shortfall's parts."""

    def windows(values: Any) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(np.asarray(values), days)

    levered = leverage * daily["index"]
    steps = (levered, levered - daily["fee"], levered - daily["fee"] - daily["financing"])
    logs = [windows(log_growth(step)).sum(axis=1) for step in (*steps, daily["fund"])]
    total = windows(np.log1p(daily["index"])).sum(axis=1)
    table = Outcomes.of_logs(total, logs[0], logs[-1], leverage, days).table()
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(days * windows(log_growth(daily["fund"])).var(axis=1))
        parts = -np.diff([log_best(total, leverage, days), *logs], axis=0)
    table["sn2"] = np.where(np.isneginf(logs[-1]), np.inf, spread)
    table[["compounding", "fee", "financing", "tracking"]] = parts.T
    return table.set_axis(daily.index[days - 1 :])


def moments(values: pd.Series) -> dict[str, float]:
    """A row of the thesis's Tables 1.5 and 1.6."""
    with np.errstate(invalid="ignore", divide="ignore"):
        x = values.to_numpy()
        z = (x - x.mean()) / x.std()
        shape = {"variance": x.var(), "skewness": np.mean(z**3), "kurtosis": np.mean(z**4)}
        return {"windows": x.size, "mean": x.mean(), "range": np.ptp(x), **shape}
