"""AdaptiveStepwise: false terms on noise, coverage, and lift against L1 logit and boosting.

Run `python benchmarks/stepwise_accuracy.py noise|coverage|lift [replications]`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import hardware

import riskzoo as rz


def noise(seeds=50, n=3000):
    """50 normal columns and 50 sparse dummies, none related to the response.

    The unfloored searches are long, so they run on a fifth of the seeds.
    """
    rows = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        dummies = rng.random((50, n)) < np.geomspace(0.01, 0.2, 50)[:, None]
        x = pd.DataFrame(np.vstack([rng.normal(size=(50, n)), dummies]).T).add_prefix("x")
        events = rng.random(n) < 0.03
        for name, y in {"events": events, "losses": events * rng.lognormal(size=n)}.items():
            for kind in ("floored", "conservative", "pooled")[: 3 if seed < seeds // 5 else 1]:
                settings = {"cov": kind, "max_terms": 25, "extra_steps": 0}
                model = rz.AdaptiveStepwise("y ~ .", x.assign(y=y), holdout=None, **settings)
                rows.append((name, kind, len(model.classical().terms())))
    table = pd.DataFrame(rows, columns=["response", "standard error", "terms"])
    print(
        table.groupby(["response", "standard error"])["terms"].agg(["mean", "sem", "max", "count"])
    )


def coverage(replications=120):
    given = {"keep": ["x0", "x1:x2", "x3:d0"], "max_terms": 0}
    designs = {
        "events": {"n": 2000},
        "subsampled": {"n": 10_000, "rate": 0.03, "subsample": 0.1},
        "continuous": {"n": 1000, "rate": None},
    }
    for name, design in designs.items():
        for how, extra in {"true terms forced": given, "after the search": {}}.items():
            study = rz.coverage(
                rz.AdaptiveStepwise,
                replications,
                design=design | extra,
                fit={"draws": 400, "tune": 100, "chains": 1},
                workers=1,
                progress=False,
            )
            row = study.summary("variable").filter(regex="coverage|mc_error").iloc[0]
            runs = study.replications["covered"]
            true = runs.index.get_level_values("quantity").str[5:-1].isin(given["keep"])
            print(
                f"{name}, {how}: {row.round(3).to_dict()}, true terms {runs[true].mean():.3f}, "
                f"{len(study.failures)} errors",
                flush=True,
            )


def lift(splits=5):
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.model_selection import StratifiedKFold

    sets = {
        "caravan": ("Purchase", "Yes"),
        "lending_club": ("Class", "bad"),
        "credit_data": ("Status", "bad"),
    }
    for name, (response, event) in sets.items():
        table = rz.datasets.load(name)
        y, raw = table[response] == event, table.drop(columns=response)
        gaps = raw.select_dtypes("number").isna().add_prefix("gap ")
        x = pd.concat([pd.get_dummies(raw, dtype=float), gaps.loc[:, gaps.any()] * 1.0], axis=1)
        scores = pd.DataFrame(
            0.0, table.index, ["stepwise", "linear terms", "L1 logit", "boosting"]
        )
        for train, test in StratifiedKFold(splits, shuffle=True, random_state=0).split(x, y):
            marked = table.assign(test=table.index.isin(test))
            for k, interactions in enumerate([True, False]):
                model = rz.AdaptiveStepwise(
                    f"{response} ~ .",
                    marked,
                    event=event,
                    holdout="test",
                    interactions=interactions,
                )
                fit = model.fit(seed=1, draws=250, tune=100, chains=2, progress=False)
                scores.iloc[test, k] = fit.predict(table.iloc[test])["probability"]
            z = ((x - x.iloc[train].mean()) / x.iloc[train].std().replace(0, np.inf)).fillna(0)
            lasso = LogisticRegressionCV(
                Cs=np.geomspace(0.005, 0.3, 6),
                cv=3,
                l1_ratios=[1],
                solver="liblinear",
                scoring="neg_log_loss",
                intercept_scaling=10,
                tol=1e-3,
                random_state=0,
            )
            trees = HistGradientBoostingClassifier(
                learning_rate=0.05, max_depth=3, max_iter=400, early_stopping=True, random_state=0
            )
            for k, (peer, design) in enumerate([(lasso, z), (trees, x)], 2):
                peer.fit(design.iloc[train], y.iloc[train])
                scores.iloc[test, k] = peer.predict_proba(design.iloc[test])[:, 1]
        check = rz.validate_scores(y, scores)
        result = check.summary()["estimate"].unstack()[["accuracy_ratio", "log_score"]]
        result["lift at 5%"] = check.lift([0.05])["lift"].droplevel("share")
        result["se of gap"] = check.gaps()["se"]
        print(name, result.round(4), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    section = {"noise": noise, "coverage": coverage, "lift": lift}[sys.argv[1]]
    section(*map(int, sys.argv[2:]))
