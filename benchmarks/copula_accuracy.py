"""The loss engine against quadrature and plain simulation, and the honesty of its errors.

python benchmarks/copula_accuracy.py quadrature [seeds] [text in a case's name]
python benchmarks/copula_accuracy.py plain [millions of obligor draws] [text]
python benchmarks/copula_accuracy.py contributions [seeds]
    python benchmarks/copula_accuracy.py posterior [seeds]
"""

import sys
import warnings
from dataclasses import replace

import common
import numpy as np
import pandas as pd
from support.credit import Reference, lattice_measures, sample_measures

import riskzoo as rz
from riskzoo.models.credit.copula.engine import Engine, depth_of

LEVELS = (0.9, 0.99, 0.999, 0.9999, 0.999999)
RATINGS = {"A": 0.0005, "BBB": 0.0025, "BB": 0.01, "B": 0.05, "CCC": 0.2}
FIRMS = ["JPM", "GE", "KO", "XOM"]


def book(count, *, whole=False, spread=1.0):
    rng = np.random.default_rng(count)
    exposure = rng.lognormal(0, spread, count)
    rating = rng.choice(list(RATINGS), count, p=[0.25, 0.35, 0.25, 0.12, 0.03])
    return pd.DataFrame(
        {
            "exposure": np.ceil(exposure * (10 if count < 1000 else 0.3)) if whole else exposure,
            "recovery": 0.0 if whole else rng.choice([0.25, 0.4, 0.55], count),
            "rating": rating,
            "pd": pd.Series(rating).map(RATINGS),
            "loading": rng.uniform(0.2, 0.7, count),
            "sector": rng.choice(list("abc"), count),
            "firm": rng.choice(FIRMS, count),
        }
    )


def sectors(between):
    return pd.DataFrame(np.where(np.eye(3), 1, between), list("abc"), list("abc"))


def sources():
    """A fit of regime loadings, and default counts."""
    regime = rz.RegimeFactorLoadings.example(small=True).fit(seed=1, progress=False)
    return regime, rz.CopulaDefaultModel.simulate(seed=1)[0]._arguments["dependence"]


def fitted(table, dependence, variant, **settings):
    model = rz.CopulaDefaultModel(table, dependence, variant, **settings)
    return model.fit(seed=0, progress=False)


def repeated(fit, seeds):
    """Measures shaped (seed, level, 4), each from 16,384 new scenarios."""
    law, rows = fit._law(), []
    engines = {d: Engine(law, fit.run, d, 16_384) for d in set(map(depth_of, LEVELS))}
    for seed in range(seeds):
        tails = {}
        for depth, engine in engines.items():
            engine.run = replace(fit.run, seed=seed + 1, cores=1)
            tails[depth] = engine.predictive()
        rows.append([tails[depth_of(level)].measures(level) for level in LEVELS])
    return np.array(rows)


def quadrature(seeds=40, only=""):
    lumpy, granular = book(30, whole=True), book(3000, whole=True)
    equal = pd.DataFrame({"exposure": np.ones(100), "recovery": 0.0, "pd": 0.01})
    giant = granular.copy()
    giant.loc[:2, ["exposure", "pd"]] = [[900, 0.0004], [400, 0.002], [250, 0.01]]
    signs = lumpy.assign(loading=np.where(lumpy.index % 2, 0.6, -0.6))
    many = granular.head(900).assign(sector=lambda table: (table.index % 30).astype(str))
    independent = pd.DataFrame(np.eye(30), *[many["sector"].unique()] * 2)
    cases = {
        "100 equal": (equal, 0.2**0.5, {}),
        "100 equal, independent": (equal, 0.0, {}),
        "100 equal, loading 0.95": (equal, 0.95, {}),
        "lumpy": (lumpy, "loading", {}),
        "lumpy, both signs": (signs, "loading", {}),
        "lumpy, Student": (lumpy, "loading", {"nu": 4}),
        "lumpy, 3 sectors": (lumpy, "loading", {"factor_correlation": sectors(0)}),
        "granular": (granular, 0.45, {}),
        "granular, loading 0.1": (granular, 0.1, {}),
        "granular, 3 giants": (giant, 0.3, {}),
        "granular, Student": (granular, 0.45, {"nu": 4}),
        "granular, 3 sectors": (granular, 0.45, {"factor_correlation": sectors(0)}),
        "granular, 30 sectors": (many, 0.6, {"factor_correlation": independent}),
    }
    rows = {}
    for name, (table, dependence, settings) in cases.items():
        if only not in name:
            continue
        fit = fitted(table, dependence, "FC", simulations=2048, **settings)
        law = Reference.of(fit).lattice(401 if "Student" not in name else 241)
        truth = np.array([lattice_measures(law, level) for level in LEVELS])
        found = repeated(fit, int(seeds))
        for k, level in enumerate(LEVELS):
            miss, error = found[:, k, :2] - truth[k], found[:, k, 2:]
            rows[name, level] = {
                "twisted": fit._engine(0.99).proposal.twisted,
                "VaR": truth[k, 0],
                "VaR rmse %": 100 * np.sqrt((miss[:, 0] ** 2).mean()) / max(truth[k, 0], 1),
                "VaR within 3": (abs(miss[:, 0]) <= 3 * error[:, 0] + 1e-9).mean(),
                "ES rmse %": 100 * np.sqrt((miss[:, 1] ** 2).mean()) / truth[k, 1],
                "ES bias %": 100 * miss[:, 1].mean() / truth[k, 1],
                "ES rmse/mcse": np.linalg.norm(miss[:, 1])
                / (np.linalg.norm(error[:, 1]) or np.nan),
                "ES within 2": (abs(miss[:, 1]) <= 2 * error[:, 1] + 1e-9).mean(),
            }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(2).to_string(), table.describe().round(3).to_string(), sep="\n")


def plain(millions=100, only=""):
    regime, counts = sources()
    rows = {}
    for size, table in {"lumpy": book(25, spread=1.3), "granular": book(1000, spread=0.6)}.items():
        rated, own = (
            table.drop(columns="pd"),
            table.assign(pd=table["pd"] * (0.5 + table["loading"])),
        )
        cases = {
            "fixed": (own, "loading", {"recovery_floor": 0.1, "horizon": 2}),
            "sectors": (table, "loading", {"factor_correlation": sectors(0.4)}),
            "Student sectors": (table, "loading", {"factor_correlation": sectors(0.4), "nu": 5}),
            "counts": (rated, counts, {}),
            "counts by rating": (rated, counts, {"correlation": "rating"}),
            "regimes": (table, regime, {}),
        }
        for name, (loans, dependence, settings) in cases.items():
            for variant in ("FC", "RR", "RFL", "RRFL")[: 4 if name == "regimes" else 2]:
                if only not in f"{size} {name} {variant}":
                    continue
                fit = fitted(loans, dependence, variant, **settings)
                losses = Reference.of(fit).totals(
                    len(rows), int(float(millions) * 1e6 / len(table))
                )
                for level, ours in fit.risk([0.9, 0.99, 0.999]).iterrows():
                    var, es, var_error, es_error = sample_measures(losses, level)
                    rows[size, name, variant, level] = {
                        "VaR gap %": 100 * (ours["VaR"] / max(var, 1e-9) - 1) * (var > 0),
                        "VaR z": (ours["VaR"] - var)
                        / (np.hypot(ours["VaR_mcse"], var_error) + 1e-9),
                        "ES gap %": 100 * (ours["ES"] / es - 1),
                        "ES z": (ours["ES"] - es) / np.hypot(ours["ES_mcse"], es_error),
                        "ES mcse %": 100 * ours["ES_mcse"] / ours["ES"],
                    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(2).to_string(), table.describe().round(3).to_string(), sep="\n")


def contributions(seeds=30):
    """The spread of results over seeds, as a multiple of the reported error."""
    for name, table, settings in (
        ("lumpy", book(25, spread=1.3), {}),
        ("granular", book(3000), {}),
        ("granular, Student sectors", book(3000), {"factor_correlation": sectors(0.4), "nu": 5}),
    ):
        model = rz.CopulaDefaultModel(table, "loading", simulations=16_384, **settings)
        fits = [model.fit(seed=seed, progress=False) for seed in range(int(seeds))]
        for by in (None, "rating"):
            both = pd.concat([fit.contributions(0.999, by) for fit in fits]).groupby(level=0)
            spread, error = both["ES"].std(), both["ES_mcse"].agg(lambda x: (x**2).mean() ** 0.5)
            ratio = (spread / error).quantile([0.1, 0.5, 0.9]).round(2).tolist()
            relative = {
                x: f"{(both[x].std() / both[x].mean()).median():.1%}" for x in ("ES", "VaR")
            }
            print(f"{name}, by {by}: sd/mcse deciles 1, 5, 9 {ratio}; median error {relative}")
        risk = pd.concat([fit.risk() for fit in fits]).groupby(level=0)
        print("  VaR sd/mcse", (risk["VaR"].std() / risk["VaR_mcse"].mean()).round(2).to_dict())


def posterior(seeds=10):
    """Whole fits from counts over seeds, and intervals against a full run for every draw."""
    regime, counts = sources()
    table = book(25, spread=1.3)
    model = rz.CopulaDefaultModel(table.drop(columns="pd"), counts, simulations=16_384)
    fits = [model.fit(seed=s, chains=1, progress=False) for s in range(int(seeds))]
    risk = pd.concat([fit.risk() for fit in fits]).groupby(level=0)
    for name in ("VaR", "ES"):
        error = risk[f"{name}_mcse"].agg(lambda x: (x**2).mean() ** 0.5)
        print(f"counts, {name} sd/mcse", (risk[name].std() / error).round(2).to_dict())
    cases = {"counts": fits[0], "regimes": fitted(table, regime, "RRFL", simulations=32_768)}
    for name, fit in cases.items():
        law, exact = fit._law(), []
        for draw in fit._engine(0.99)._representative():
            one = {k: x[[draw]] for k, x in vars(law.draws).items() if x is not None}
            run = replace(fit.run, seed=int(draw), cores=1)
            tail = Engine(replace(law, draws=type(law.draws)(**one)), run, 5, 32_768).predictive()
            exact.append([tail.measures(level)[:2] for level in (0.99, 0.999)])
        ends = fit.risk()[["VaR_lower", "ES_lower", "VaR_upper", "ES_upper"]]
        truth = np.hstack(np.quantile(exact, [0.05, 0.95], axis=0))
        print(name, "interval ends over full runs", (ends / truth).round(3), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    section = {work.__name__: work for work in (quadrature, plain, contributions, posterior)}
    with common.timed() as clock:
        section[sys.argv[1]](*sys.argv[2:])
    print(f"{clock.cpu:.0f} CPU s on {common.hardware()}")
