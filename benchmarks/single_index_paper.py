"""SingleIndexModel's kernel estimators on the paper's designs, beside its published figures.

uv run python benchmarks/single_index_paper.py table [runs] [shares missing ...]
uv run python benchmarks/single_index_paper.py intervals [runs]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
import pandas as pd

import riskzoo as rz

# AB at n = 120 and p = 50, by example, share missing and method.
PUBLISHED = {
    1: {0.25: 0.0523, 0.5: 0.0768, 0.75: 0.1070},
    2: {0: 0.0477, 0.25: 0.0462, 0.5: 0.0679, 0.75: 0.0980},
    3: {0: 0.0679, 0.25: 0.0744, 0.5: 0.0889, 0.75: 0.1094},
    4: {0: 0.0807, 0.25: 0.0803, 0.5: 0.0944, 0.75: 0.1185},
}
COMPLETE_CASE = {2: 0.0533, 3: 0.0837, 4: 0.0922}
HALF_DELETED = {"design": 2, "missing_share": 0.5, "selective": False, "standardise": False}


def table(runs, shares):
    print("example missing method: published AB, our AB ± error, SRTSC, converged, refused")
    for example, cells in PUBLISHED.items():
        for share in (share for share in cells if share in shares):
            methods = {"iterated": cells[share]}
            if share == 0.25 and example in COMPLETE_CASE:
                methods["complete_case"] = COMPLETE_CASE[example]
            found, design = {name: [] for name in methods}, {"n": 120, "p": 50}
            for seed in range(runs):
                try:
                    model, truth = rz.SingleIndexModel.simulate(
                        seed=seed, design=example, missing_share=share, standardise=False, **design
                    )
                except rz.InputError:  # Fewer responses than predictors.
                    continue
                for name in methods:
                    result = model.classical(method=name)
                    beta = result.summary()["estimate"].to_numpy()[:-1]
                    error = beta * np.sign(beta @ truth["beta"]) - truth["beta"]
                    found[name].append([*error, result.convergence()["converged"].all()])
            for name, rows in found.items():
                line = f"{example} {share} {name}: {methods[name]}"
                if len(rows) > 1:
                    errors, converged = np.array(rows)[:, :-1], np.array(rows)[:, -1]
                    each = pd.Series(np.abs(errors).mean(axis=1))
                    line += f", {each.mean():.4f} ± {each.sem():.4f}"
                    line += f", {errors.var(axis=0).mean() ** 0.5:.4f}, {converged.mean():.0%}"
                print(f"{line}, {runs - len(rows)}", flush=True)


def intervals(runs):
    print("Coverage of 95% intervals: example 2, n = 400, p = 3, half deleted at random")
    rows = []
    for seed in range(runs):
        model, truth = rz.SingleIndexModel.simulate(seed=seed, **HALF_DELETED)
        true = np.r_[truth["beta"], truth["population_mean"]]
        for cov in ("corrected", "paper"):
            found = model.classical(cov=cov).summary(prob=0.95)
            rows.append({"cov": cov, **((found["lower"] <= true) & (true <= found["upper"]))})
    print(pd.DataFrame(rows).groupby("cov").mean().to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.DataWarning)
    warnings.simplefilter("ignore", rz.FitWarning)
    section, *rest = sys.argv[1:] or ["table"]
    if section == "intervals":
        intervals(int(rest[0]) if rest else 200)
    else:
        table(int(rest[0]) if rest else 50, [float(x) for x in rest[1:]] or [0, 0.25, 0.5, 0.75])
