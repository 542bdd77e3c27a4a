"""The choice of lags and rank, by likelihood ratios."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ....inference.threads import thread_map
from .estimation import D_RANGE, Estimate, climb, estimate, evaluate, profile
from .system import Form, extend, growth, residuals

_BATCH_CELLS = 200_000


def likelihood_ratio(z: np.ndarray, null: Estimate, wider: Estimate, form: Form) -> float:
    """Against the wider `form`, at its own d or, if that is in a lower mode, at the null's."""
    best = max(wider.log_likelihood, float(profile(z, null.theta.d, form).log_likelihood[0]))
    return max(2 * (best - null.log_likelihood), 0.0)


def ljung_box(errors: np.ndarray, lags: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """Each column's statistic and p-value."""
    from statsmodels.stats.diagnostic import acorr_ljungbox

    tests = pd.concat([acorr_ljungbox(column, [lags]) for column in errors.T])
    return tests["lb_stat"].to_numpy(), tests["lb_pvalue"].to_numpy()


def residual_table(errors: pd.DataFrame) -> pd.DataFrame:
    x = errors.to_numpy()
    statistic, p_value = ljung_box(x)
    columns = {"sd": x.std(axis=0), "skewness": stats.skew(x), "kurtosis": stats.kurtosis(x) + 3}
    columns |= {"ljung_box": statistic, "p_value": p_value, "p_squares": ljung_box(x**2)[1]}
    return pd.DataFrame(columns, index=errors.columns)


def lag_table(z: np.ndarray, form: Form, max_lags: int) -> pd.DataFrame:
    forms = [replace(form.unrestricted(form.n), lags=lags) for lags in range(max_lags + 1)]
    fits, rows = [estimate(z, each) for each in forms], []
    for lags, (each, fit) in enumerate(zip(forms, fits, strict=True)):
        statistic = likelihood_ratio(z, fits[lags - 1], fit, each) if lags else np.nan
        rows.append(
            {
                "d": fit.d,
                "log_likelihood": fit.log_likelihood,
                "statistic": statistic,
                "p_value": stats.chi2.sf(statistic, form.n**2),
                "aic": 2 * each.size - 2 * fit.log_likelihood,
                "bic": np.log(len(z) - form.initial) * each.size - 2 * fit.log_likelihood,
                "p_ljung_box": ljung_box(residuals(z, fit.theta, each)[0])[1].min(),
                "at_bound": not fit.interior[fit.chosen],
            }
        )
    table = pd.DataFrame(rows).rename_axis("lags")
    return table.assign(chosen=table.index == table["bic"].idxmin())


def rank_table(
    z: np.ndarray, form: Form, level: float, resamples: int, seed: int, progress: bool
) -> pd.DataFrame:
    forms = [form.unrestricted(rank) for rank in range(form.n + 1)]
    fits = [estimate(z, each) for each in forms]
    table = pd.DataFrame(
        {"d": [fit.d for fit in fits], "log_likelihood": [fit.log_likelihood for fit in fits]}
    )
    table = table.assign(statistic=np.nan, p_value=np.nan, method="").rename_axis("rank")
    jobs, batches = [], -(-resamples * z.size // _BATCH_CELLS)
    for rank, fit in enumerate(fits[:-1]):
        table.loc[rank, "statistic"] = statistic = likelihood_ratio(z, fit, fits[-1], forms[-1])
        if fit.d < 0.5:
            freedom = forms[-1].size - forms[rank].size
            table.loc[rank, ["p_value", "method"]] = stats.chi2.sf(statistic, freedom), "chi-square"
        elif len(z) * np.log(growth(fit.theta)[0]) > np.log(1e3):
            table.loc[rank, "method"] = "none: explosive null"
        elif resamples:
            rng = np.random.default_rng([seed, rank])
            signs = rng.choice([-1, 1], (resamples, len(z) - form.initial, 1))
            jobs += [(rank, part) for part in np.array_split(signs, min(batches, resamples))]
            table.loc[rank, ["p_value", "method"]] = 1 / (resamples + 1), "bootstrap"

    def resample(job: tuple[int, np.ndarray]) -> np.ndarray:
        return _null_statistics(z, fits[job[0]], forms[job[0]], job[1])

    drawn = thread_map(resample, jobs, title="Rank bootstrap", progress=progress)
    for (rank, _), values in zip(jobs, drawn, strict=True):
        table.loc[rank, "p_value"] += np.sum(values >= table["statistic"][rank]) / (resamples + 1)
    first = int(np.argmin(table["p_value"] <= 1 - level + 1e-12))
    decided = first == form.n or pd.notna(table["p_value"][first])
    at_bound = [not fit.interior[fit.chosen] for fit in fits]
    return table.assign(at_bound=at_bound, chosen=(table.index == first) & decided)


def _null_statistics(z: np.ndarray, null: Estimate, form: Form, signs: np.ndarray) -> np.ndarray:
    """The statistic on wild resamples. Their fits climb from the null's d, and stay in its mode."""
    known, count = z[: form.initial], len(signs)
    paths = extend(known, signs * residuals(z, null.theta, form), null.theta, form)
    samples = np.concatenate([np.tile(known, (count, 1, 1)), paths], axis=1)
    d, mu, found = np.repeat(null.theta.d, count), np.repeat(null.theta.mu, count, axis=0), []
    for each in (form, form.unrestricted(form.n)):
        d, mu, log_likelihood = climb(
            samples, evaluate(samples, d, mu, each, 1e-4), each, 0.04, 0.01, D_RANGE
        )
        found.append(log_likelihood)
    return 2 * (found[1] - found[0])
