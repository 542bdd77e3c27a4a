"""The default-prediction models, a logit and gradient boosting, on the same held-out loans.

uv run python benchmarks/default_models.py
"""

import numpy as np
import pandas as pd
from common import hardware
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import riskzoo as rz

RAW = rz.datasets.load("lending_club")
LOANS = RAW[["int_rate", "inq_last_6mths", "inq_last_12m", "open_il_12m", "all_util", "revol_util"]]
LOANS = LOANS.assign(log_income=np.log1p(RAW["annual_inc"]), log_amount=np.log(RAW["funded_amnt"]))
NAMES = list(LOANS)
LOANS["bad"] = (RAW["Class"] == "bad").astype(int)
FOLDS = list(StratifiedKFold(5, shuffle=True, random_state=0).split(LOANS, LOANS["bad"]))


def predict_fold(task):
    train, test = (LOANS.iloc[rows] for rows in FOLDS[task.key])
    directions = dict.fromkeys(NAMES, "+") | {"log_income": "-"}
    ours = [
        rz.AdaptiveStepwise("bad ~ .", train, holdout=None),
        # Its predictions come from the posterior alone, so its bootstrap is cut short, and fails.
        rz.ModelConfidenceBounds("bad ~ .", train, selector="stepwise_bic", resamples=20),
        rz.SVMRating("bad ~ .", train, holdout=0),
        rz.RareEventClassifier("bad ~ .", train, directions=directions),
    ]
    trees = HistGradientBoostingClassifier(learning_rate=0.05, min_samples_leaf=50, random_state=0)
    grid = {"max_depth": [1, 2, 4], "max_iter": [50, 150]}
    peers = {
        "logit": make_pipeline(StandardScaler(), LogisticRegression(alpha=0)),
        "gradient boosting": GridSearchCV(trees, grid, scoring="neg_log_loss", cv=3),
    }
    found = pd.DataFrame(index=test.index)
    for name, peer in peers.items():
        found[name] = peer.fit(train[NAMES], train["bad"]).predict_proba(test[NAMES])[:, 1]
    for model in ours:
        found[type(model).__name__] = model.fit(seed=task.seed).predict(test)["probability"]
    return found


if __name__ == "__main__":
    print(hardware())
    results = rz.run(predict_fold, rz.splits.replications(len(FOLDS)))
    print(results.warnings.str.extractall(r"FAIL \((?P<failed_check>.*?)\)").value_counts())
    check = rz.validate_scores(LOANS["bad"], results.table(keys=False).sort_index())
    print(check.summary().query("measure in ['accuracy_ratio', 'log_score']").round(4).to_string())
    print(check.gaps().round(4).to_string())
