"""Do RareEventClassifier's 90% intervals cover, and are its probabilities right?

python benchmarks/rare_coverage.py effects|rows|acceptance [replications]
"""

import sys

import common
import pandas as pd

import riskzoo as rz
from riskzoo.inference.validation import accuracy_ratio
from riskzoo.models.credit.rare.simulate import FORMULA, PREDICTORS, simulate_panel, true_score

SMALL = {"firms": 500, "months": 40, "rate": 0.01}
QUICK = {"draws": 400, "tune": 100, "chains": 1, "progress": False}
PANEL = {"directions": "+", "firm": "firm", "date": "month"}


def effects(replications=100):
    """Four of the eight predictors have no effect, or a weak one."""
    for weak in (0.0, 0.15):
        design = SMALL | {"weak": weak}
        study = rz.coverage(
            rz.RareEventClassifier, replications, design=design, fit=QUICK, seed=1, workers=1
        )
        columns = ["coverage", "mc_error", "bias", "posterior_sd", "sampling_sd"]
        print(f"weak = {weak}", study.summary()[columns].round(3), sep="\n")
        print(study.summary("variable")[columns[:2]].round(3))


def rows(replications=100):
    """The true probabilities of rows in five later months, by their predicted risk."""

    def job(task):
        table = simulate_panel(task.seed, **SMALL | {"months": 45})
        later = table["month"] > table["month"].unique()[39]
        fit = rz.RareEventClassifier(FORMULA, table[~later], **PANEL).fit(seed=task.seed, **QUICK)
        found, truth = fit.predict(table[later]), table["probability"][later]
        covered, rank = (
            truth.between(found["lower"], found["upper"]),
            found["probability"].rank(pct=True),
        )
        parts = {"all": rank > 0, "top 10%": rank > 0.9, "top 1%": rank > 0.99}
        return pd.DataFrame(
            {
                name: [covered[at].mean(), found["probability"][at].mean(), truth[at].mean()]
                for name, at in parts.items()
            },
            index=["coverage", "predicted", "true"],
        )

    results = rz.run(job, rz.splits.replications(replications), workers=1).table()
    print(results.groupby(level=1).agg(["mean", "sem"]).round(4))


def acceptance(replications=5):
    """At 5,000 firms and 100 months: totals with and without the offset, and held-out AUC."""

    def job(task):
        table = simulate_panel(task.seed, months=130)
        later = table["month"] > table["month"].unique()[99]
        train, test = table[~later], table[later]
        model = rz.RareEventClassifier(FORMULA, train, **PANEL)
        fit = model.fit(seed=task.seed, **QUICK)
        knowable = true_score(test[PREDICTORS].to_numpy(), 0)  # Without future month effects.
        scores = fit.predict(test)["probability"], test["probability"], knowable
        ours, best, fair = (accuracy_ratio(test["failed"], score) / 2 + 0.5 for score in scores)
        model._kept = model._kept._replace(offset=0 * model._kept.offset)
        totals = [f.event_counts().sum() for f in (fit, model.fit(seed=task.seed, **QUICK))]
        ratio, without = (total["expected"] / total["observed"] for total in totals)
        return {
            "ratio": ratio,
            "no offset": without,
            "auc": ours,
            "gap": best - ours,
            "gap to knowable": fair - ours,
        }

    results = rz.run(job, rz.splits.replications(replications), workers=1).table()
    print(pd.concat([results, results.agg(["mean", "sem"])]).round(4))


if __name__ == "__main__":
    with common.timed() as clock:
        sections = {f.__name__: f for f in (effects, rows, acceptance)}
        sections[sys.argv[1]](*map(int, sys.argv[2:]))
    print(f"{clock.cpu:.0f} CPU s; {common.hardware()}")
