"""The figures on the single-index CoVaR page.

uv run python benchmarks/covar_study.py [paper | coverage | mixing | var | rolling | posterior ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE_DATA, hardware, timed

import riskzoo as rz
from riskzoo.inference.engines import run_chains
from riskzoo.inference.mixing import mixing as diagnostics
from riskzoo.inference.protocol import Run
from riskzoo.models.tail.covar.sampling import prepare
from riskzoo.models.tail.single_index.mace import linear_quantiles

PAPER = {"design": "model2", "n": 100, "active": 5, "noise": 0.1}
QUICK = {"draws": 200, "tune": 50, "chains": 2}


def banks(**settings):
    table = rz.read_table(REFERENCE_DATA / "single_index_covar" / "us_financials_daily.csv")
    table = table.set_index("Date")
    return rz.SingleIndexCoVaR(
        "ZION", table.iloc[:, :100], table.iloc[:, 100:], lagged=True, **settings
    )


def paper():
    """The paper's second design: medians over 20 data sets, in the predictors' own units."""
    rows = [
        {"tau": 0.5},
        {"tau": 0.05},
        {"tau": 0.05, "p": 200},
        {"loss": "l1_l2", "active": 2},
        {"loss": "composite", "active": 2},
    ]
    for row in rows:
        found = []
        for seed in range(20):
            model, truth = rz.SingleIndexCoVaR.simulate(seed=seed, **PAPER | row)
            both = np.array([model.classical().beta, truth["beta"]]) / model._window.x.std().values
            ours, true = both / np.linalg.norm(both, axis=1, keepdims=True)
            ours = ours * np.sign(ours @ true)
            found.append(
                [np.linalg.norm(ours - true), ours @ true, ((ours == 0) != (true == 0)).sum()]
            )
        deviation, angle, errors = np.median(found, axis=0)
        print(f"{row}: Dev {deviation:.3f}, Angle {angle:.4f}, Acc {errors:g}", flush=True)


def coverage():
    designs = [
        (100, {}),
        (60, {"heteroscedasticity": 0.3}),
        (50, {**PAPER, "n": 200, "noise": 1, "tau": 0.5}),
        (40, {"n": 100, "p": 120}),
    ]
    for count, design in designs:
        study = rz.coverage(
            rz.SingleIndexCoVaR, count, design=design, fit=QUICK, workers=1, progress=False
        )
        each = study.replications
        each = each[each["truth"] != 0].groupby(["variable", "replication"])["covered"].mean()
        table = each.groupby("variable").agg(["mean", "sem"]).T
        print(f"\n{design}, {count} fits, {len(study.failures)} errors; true zeros left out")
        print(table.round(3).to_string())
        columns = ["bias", "posterior_sd", "sampling_sd"]
        print(study.summary("quantity").filter(like="covar", axis=0)[columns], flush=True)


def mixing():
    """Four chains from draws of the prior, in place of the pilot fits."""
    simulate = rz.SingleIndexCoVaR.simulate
    models = {
        "ZION, last window": banks(),
        "ZION, 2009-03-02": banks(on="2009-03-02"),
        "ZION, expectile": banks(loss="expectile"),
        "panel, p = 200": simulate(seed=0, p=200)[0],
        "model 2, p = 10": simulate(seed=0, **PAPER)[0],
        "model 2, p = 200": simulate(seed=0, p=200, **PAPER)[0],
    }
    for name, model in models.items():
        posterior, x = prepare(model._window, model._method, model.priors)[0], model._window.x
        with timed() as clock:
            run = Run(1, "gibbs", "chain", 1000, 300, 4, cores=1)
            chains = run_chains(lambda rng, target=posterior: target.chain(rng, thin=5), run)
        draws = posterior.draws(chains, np.random.default_rng(0))
        stress = draws.predict(x.quantile(0.05).to_numpy())
        leading = np.argsort(-(draws.beta != 0).mean(axis=(0, 1)))[:10]
        parts = {
            "fitted": draws.values(x.to_numpy()),
            "gradients": stress.gradient[..., leading],
            "CoVaR": stress.value[..., None],
        }
        tables = {key: diagnostics(np.moveaxis(v, -1, 0)) for key, v in parts.items()}
        worst = {key: f"{t[:, 3].max():.3f} / {t[:, 1:3].min():.0f}" for key, t in tables.items()}
        print(f"{name}: {clock.cpu:.1f} CPU s; worst R-hat / ESS {worst}", flush=True)


def var():
    """ZION's own VaR on every date, under both timings."""
    given = banks()._arguments
    y, states = given["data"][["ZION"]].to_numpy(), given["macro"].to_numpy()
    for name, extra in (("forecast", 0), ("paper", 1)):
        rows = [slice(t - 126, t + extra) for t in range(126, len(y))]
        found = [linear_quantiles(states[r], y[r], states[r.start + 126], 0.05)[0, 0] for r in rows]
        print(f"{name}: {np.mean(y[126:, 0] < np.array(found) - 1e-12):.2%} of {len(found)}")


def rolling(timings=("forecast", "paper"), step=5, **settings):
    """ZION on every `step`-th of the last 500 dates."""
    for timing in timings:
        model = banks(timing=timing)
        with timed() as clock:
            found = model.rolling(
                start="2014-11-21", step=step, workers=1, progress=False, **settings
            )
        print(found, f"{clock.cpu / len(found.table()):.2f} CPU s a date", sep="\n")
        print(found.table()[["terms", "extrapolated", "converged"]].mean().round(2).to_dict())
        print(found.selection().head(5).round(2).to_dict(), flush=True)


def posterior():
    rolling(["forecast"], method="posterior", fit=QUICK)


if __name__ == "__main__":
    print(hardware())
    warnings.simplefilter("ignore", rz.FitWarning)  # Short chains suffice for these averages.
    pd.set_option("display.width", 160)
    sections = {f.__name__: f for f in (paper, coverage, mixing, var, rolling, posterior)}
    for section in sys.argv[1:] or sections:
        sections[section]()
