"""SVMRating's time, tuning included, beside scikit-learn.

python benchmarks/svm_speed.py [fit] [paper] [peer]
"""

import sys
import tempfile
from pathlib import Path

from common import hardware, peak_gb, timed

import riskzoo as rz
from riskzoo.inference.validation import accuracy_ratio


def show(what, clock):
    print(f"{what}: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s, {peak_gb():.2f} GB", flush=True)


def whole(firms):
    model, _ = rz.SVMRating.simulate(seed=1, firms=firms)
    print(f"{len(model._problem.y):,} labelled accounts", model.splits()["accounts"].to_dict())
    with timed() as clock:
        fit = model.fit(seed=1, progress=False)
    show("Selection, tuning and 400 draws", clock)
    with tempfile.TemporaryDirectory() as folder, timed() as clock:
        fit.report(Path(folder) / "report.html")
    show("The report, with the 3 × 3 comparison", clock)
    print(fit, fit.chosen, sep="\n")


def peer():
    """One exact machine on the score set, against ours at the same C and r."""
    from sklearn.svm import SVC

    from riskzoo.models.credit.svm.machine import row_costs, solve_hinge

    problem = rz.SVMRating.simulate(seed=1, firms=1500, select=False)[0]._problem
    (scaler, z, y), test = problem.prepare("score"), problem.sets["test"]
    new, capacity, r = scaler(problem.x[test][:, problem.columns]), 2560, 3
    with timed() as ours:
        features = problem.features(z, y, r)
        score = features(new) @ solve_hinge(features(z), y, capacity * row_costs(y, True))[0]
    with timed() as theirs:
        machine = SVC(C=capacity / len(y), gamma=0.5 / r**2, class_weight="balanced")
        exact = machine.fit(z, y).decision_function(new)
    print(f"{len(y):,} rows: {ours.cpu:.2f} CPU s against SVC's {theirs.cpu:.1f}")
    print("Test AR, ours and SVC's:", [accuracy_ratio(problem.y[test], s) for s in (score, exact)])


if __name__ == "__main__":
    print(hardware())
    # 3,375 firms put 27,000 accounts in each of the three periods, as in the paper.
    sections = {"fit": lambda: whole(552), "paper": lambda: whole(3375), "peer": peer}
    for name in sys.argv[1:] or sections:
        sections[name]()
