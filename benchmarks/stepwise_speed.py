"""AdaptiveStepwise at the paper's size: 15,272 rows and 67,160 candidates.

Run `python benchmarks/stepwise_speed.py events|continuous|scoring|peer`. Each section is its own
process, so that its peak memory is its own.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import hardware, peak_gb, timed
from scipy import special

import riskzoo as rz

ROWS, EVENTS, STEPS = 15_272, 458, 39


def predictors(rng, rows):
    """110 numeric columns with gaps, 45 without and 100 dummies: 365 base columns."""
    x = rng.standard_t(8, (155, rows))
    x[:110][rng.random((110, rows)) < np.geomspace(0.02, 0.5, 110)[:, None]] = np.nan
    d = rng.random((100, rows)) < np.geomspace(0.4, 0.005, 100)[:, None]
    return pd.DataFrame(dict(zip([f"x{k}" for k in range(255)], [*x, *d], strict=True)))


def planted(table):
    """The sum of 39 products, of numbers with numbers and with dummies."""
    pairs = [(f"x{3 * k}", f"x{155 + k if k % 2 else 3 * k + 1}") for k in range(STEPS)]
    return sum(table[a].fillna(0) * table[b].fillna(0) for a, b in pairs).to_numpy()


def build(binary):
    rng = np.random.default_rng(1)
    table = predictors(rng, ROWS)
    if not binary:
        table["y"] = planted(table) + 4 * rng.standard_normal(ROWS)
        return rz.AdaptiveStepwise("y ~ .", table, holdout=None, extra_steps=0)
    # The paper's sample: 458 events, and non-events that each stand for 40.
    risk = 0.6 * planted(table) + special.logit(rng.random(ROWS))
    events = risk >= np.sort(risk)[-EVENTS]
    table = table.assign(y=events, w=np.where(events, 1, 40))
    # The search takes 22 terms here. Steps past the stop, which cost more, make up the 39.
    return rz.AdaptiveStepwise("y ~ .", table, weights="w", holdout=None, extra_steps=STEPS - 22)


def full_size(binary):
    with timed() as clock:
        model = build(binary)
        found = model.classical()
    steps = found.path()["status"].iloc[1:].value_counts().to_dict()
    print(f"{ROWS:,} rows, {found.candidates:,} candidates, steps {steps}")
    print(f"build and search: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s, {peak_gb():.2f} GB")
    with timed() as clock:
        fit = model.fit(seed=1, progress=False)
    print(f"posterior: {clock.cpu:.1f} CPU s, ok {fit.diagnose().ok}, {peak_gb():.2f} GB")


def scoring(rows=2_300_000):
    """39 terms on 37 columns, as in the paper's model."""
    rng, names = np.random.default_rng(1), [f"x{k}" for k in range(37)]
    new = pd.DataFrame(rng.standard_normal((37, rows), np.float32).T, columns=names, copy=False)
    table = new.head(5000).assign(y=rng.random(5000) < 0.1)
    keep = [f"x{k % 37}:x{(k + 1 + k // 37) % 37}" for k in range(STEPS)]
    model = rz.AdaptiveStepwise("y ~ .", table, keep=keep, max_terms=0, holdout=None)
    fit = model.fit(seed=1, draws=250, progress=False)
    for name, result in {"classical": model.classical(), "posterior": fit}.items():
        with timed() as clock:
            result.predict(new)
        print(f"{name}, {rows:,} rows: {clock.cpu:.1f} CPU s, {peak_gb():.2f} GB")
    print(f"the table itself: {new.memory_usage().sum() / 1e9:.2f} GB")


def peer(steps=5):
    """scikit-learn's forward search must store the products and refit, so this is small."""
    from sklearn.feature_selection import SequentialFeatureSelector
    from sklearn.linear_model import LinearRegression
    from sklearn.preprocessing import PolynomialFeatures

    model, _ = rz.AdaptiveStepwise.simulate(seed=1, n=3000, p=20, rate=None)
    table, every = model._arguments["data"], np.arange(3000)
    with timed() as ours:
        settings = {"threshold": "aic", "max_terms": steps, "extra_steps": 0, "holdout": None}
        rz.AdaptiveStepwise("y ~ .", table, **settings).classical()
    with timed() as theirs:
        x = PolynomialFeatures(include_bias=False).fit_transform(table.drop(columns="y"))
        forward = SequentialFeatureSelector(
            LinearRegression(), n_features_to_select=steps, cv=[(every, every)]
        )
        forward.fit(x, table["y"])
    print(f"{x.shape[1]} candidates: {ours.cpu:.3f} CPU s against {theirs.cpu:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)
    print(hardware())
    section = sys.argv[1] if len(sys.argv) > 1 else "events"
    {
        "events": lambda: full_size(True),
        "continuous": lambda: full_size(False),
        "scoring": scoring,
        "peer": peer,
    }[section]()
