"""The paper's answer: eigenfunctions, trimmed maps, scores, features and an SVM."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from ....datasets import options
from ....datasets.errors import InputError, NotApplicableError
from ....datasets.tables import Table
from ....inference.classical import Classical, wald_table
from ....inference.draws import PROB, label
from ....inference.plots import Figure, Plot
from ....inference.report.blocks import Block, TableBlock
from ....inference.threads import thread_map
from . import plots, svm
from .outputs import MapOutputs
from .pipeline import METHODS, Effort, reactions

if TYPE_CHECKING:
    from .model import ImageFPCA

_MOST_HELD_OUT = 6
_MOST_FOLDS = 20


class ClassicalImages(MapOutputs, Classical):
    """One method's maps and scores and, given labels, its support vector machine."""

    title: ClassVar[str] = "The eigenvalues of the smoothed scans"

    def __init__(self, model: "ImageFPCA", method: str, effort: Effort) -> None:
        self._model, self._method, self._effort = model, method, effort
        model._reduction(method, effort)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each eigenvalue's share. Its Newey-West error is for a new run of the task, and pooled
        subjects have none.
        """
        labels = [label("share", number) for number in self._model._numbers]
        table = wald_table(labels, self._reduction.shares, self._reduction.share_se, prob)
        return table.clip(0, 1)

    def scores(self) -> xr.DataArray:
        """Each raw scan's joint regression on the trimmed maps, as (subject, scan, factor)."""
        model = self._model
        scans = np.arange(model._pipeline.drop_scans, model._cohort.length)
        coords = {"subject": model._cohort.subjects, "scan": scans, "factor": model._numbers}
        return xr.DataArray(self._reduction.scores.copy(), coords, list(coords), "score")

    def explained(self) -> pd.Series:
        """The share of raw variance that the first trimmed maps explain, averaged over subjects."""
        index = pd.Index(self._model._numbers, name="factors")
        return pd.Series(self._reduction.explained.mean(axis=0), index, name="explained")

    def features(self) -> pd.DataFrame:
        """The standard deviation over trials of each subject's reaction, for every factor."""
        model, pipeline = self._model, self._model._pipeline
        if not model._trials:
            raise NotApplicableError("Features need events: use scores(), or give events.")
        values = [
            reactions(scores, starts - pipeline.drop_scans, pipeline.window).std(axis=0, ddof=1)
            for scores, starts in zip(self._reduction.scores, model._trials, strict=True)
        ]
        index = pd.Index(model._cohort.subjects, name="subject")
        return pd.DataFrame(np.array(values), index, pd.Index(model._numbers, name="factor"))

    def subjects(self) -> pd.DataFrame:
        """Each subject's label and any risk weight, with the SVM's in-sample decision value."""
        table = self._require_labels("classes")
        decision = self._decide(self._x)
        return table.assign(decision=decision, predicted=decision > 0)

    def predict(self, images: Any, events: Table) -> pd.DataFrame:
        """The SVM's decision value for new subjects. Positive is strongly averse."""
        self._require_labels("predictions")
        cohort, trials = self._model._new_subjects(images, events)
        found = self._model._pipeline.features(self._reduction.maps, cohort, trials, self._effort)
        new = found[0][:, self._model._chosen(self._method)]
        decision = self._decide(np.r_[self._x, new])[-len(new) :]
        table = pd.DataFrame({"decision": decision}, pd.Index(cohort.subjects, name="subject"))
        outside = self._model._extrapolated(self._model._logs(new, cohort), np.log(self._x), cohort)
        return table.assign(predicted=decision > 0, extrapolated=outside)

    def accuracy(
        self,
        k: int | Sequence[int] | None = None,
        *,
        methods: str | Sequence[str] | None = None,
        refit: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The share of subjects classed correctly with `k` held out; k = 0 is in sample.

        Parameters
        ----------
        k
            By default 0 to 6, as far as the smaller class allows, or 1 with `refit`. Each takes
            every split, or a sample of 200, and tunes the SVM within the training subjects.
        methods
            Those to set side by side on the same splits, or "all"; by default this one.
        refit
            Also find the maps anew from each split's training subjects.
        """
        self._require_labels("classes")
        y, seed = self._model._signs.astype(float), options.integer("seed", seed, 0)
        most = int(min((y > 0).sum(), (y < 0).sum())) - 1
        if k is None:
            k = 1 if options.flag("refit", refit) else range(min(most, _MOST_HELD_OUT) + 1)
        sizes = sorted(
            {options.integer("k", size, 0) for size in np.atleast_1d(np.array(k, object))}
        )
        if not sizes or sizes[-1] > most:
            raise InputError(f"k must be from 0 to {most}, so that both classes stay in training.")
        asked = [methods or self._method] if isinstance(methods, str | None) else methods
        names = (
            METHODS if methods == "all" else [options.choice("method", x, METHODS) for x in asked]
        )
        rows = np.flatnonzero(y)
        splits = [
            out for n in sizes for out in svm.splits(rows, n, np.random.default_rng([seed, n]))
        ]
        table = {}
        for name in names:
            correct = ClassicalImages(self._model, name, self._effort)._validate(splits, refit)
            for size in sizes:
                own = [i for i, out in enumerate(splits) if len(out) == size]
                truth = y[np.concatenate([splits[i] for i in own]) if size else rows]
                rates = svm.rates(np.concatenate([correct[i] for i in own]), truth)
                table[name, size] = rates | {
                    "majority": 1 - (most + 1) / len(rows),
                    "splits": len(own),
                }
        return pd.DataFrame.from_dict(table, orient="index").rename_axis(["method", "k"])

    def permutation_test(self, resamples: int = 199, *, seed: int = 0) -> pd.Series:
        """Could shuffled labels give this balanced accuracy? Each is tuned and validated anew.

        One subject is held out at a time or, with more than 20, a twentieth of them.
        """
        self._require_labels("classes")
        rng = np.random.default_rng(options.integer("seed", seed, 0))
        rows = np.flatnonzero(self._model._signs)
        x, y = self._x[rows], self._model._signs[rows].astype(float)
        count = options.integer("resamples", resamples)
        labellings = np.array([y, *(rng.permutation(y) for _ in range(count))])
        folds = np.array_split(rng.permutation(len(y)), min(len(y), _MOST_FOLDS))
        parts = self._each(lambda out: svm.held_out(x, labellings, out), folds, "Permutations")
        pairs = zip(np.hstack(parts), labellings[:, np.concatenate(folds)], strict=True)
        ours, *others = (svm.rates(*pair)["balanced"] for pair in pairs)
        p_value = (1 + np.sum(np.array(others) >= ours - 1e-12)) / (1 + count)
        return pd.Series({"balanced": ours, "shuffled_mean": np.mean(others), "p_value": p_value})

    @property
    def _x(self) -> np.ndarray:
        return self.features().to_numpy()[:, self._model._chosen(self._method)]

    def _decide(self, x: np.ndarray) -> np.ndarray:
        """Rows of `x` beyond the model's own subjects are new."""
        y = np.pad(self._model._signs.astype(float), (0, len(x) - len(self._model._signs)))
        return svm.tuned(svm.kernels(x, y != 0), y)

    def _validate(self, splits: list[np.ndarray], refit: bool) -> list[np.ndarray]:
        model, y = self._model, self._model._signs.astype(float)
        features = [self._x] * len(splits)
        if options.flag("refit", refit):
            maps = model._pipeline.fold_maps(model._basis(self._method), splits, self._effort)
            found = model._pipeline.features(maps, model._cohort, model._trials, self._effort)
            chosen = maps.nearest(self._reduction.maps, model._chosen(self._method))
            features = [x[:, own] for x, own in zip(found, chosen, strict=True)]

        def one(i: int) -> np.ndarray:
            if not len(splits[i]):
                return np.asarray(self._decide(features[i]) * y > 0)[y != 0]
            return np.asarray(svm.held_out(features[i], y[None], splits[i])[0])

        return self._each(one, range(len(splits)), "Validation")

    def _each(self, work: Any, items: Sequence[Any], title: str) -> list[np.ndarray]:
        cores, progress = self._effort
        return thread_map(work, items, title=title, cores=cores, progress=progress)

    def _plots(self) -> dict[str, Plot]:
        found = self._reduction
        views = {
            "maps": Plot(self._plot_maps, "The trimmed maps, over their eigenfunctions in grey."),
            "scree": Plot(lambda: plots.scree(found.shares, found.explained, None), "Variance."),
            "scores": Plot(self._plot_scores, "The scores through time."),
        }
        if self._model._trials:
            views["responses"] = Plot(self._plot_responses, "The scores around a stimulus.")
        if self._model._attitudes is not None:
            views["accuracy"] = Plot(self._plot_accuracy, "The SVM's accuracy.")
        return views

    def _plot_accuracy(self, **settings: Any) -> Figure:
        return plots.accuracy(self.accuracy(**settings), METHODS)

    def _details(self) -> Iterable[Block]:
        yield (
            "The two shares differ by design. The classical one counts the noise along its map, "
            "its integrals give less weight to the image's edges, and its interval is for a new "
            "run of the task. The posterior one is the signal's share in these very scans."
        )
        if self._model._attitudes is None:
            return
        test = self.permutation_test()
        yield TableBlock(
            self.accuracy().droplevel("method"),
            "The paper's SVM: the share classed correctly with k subjects held out, tuned without "
            "them. k = 0 is in sample. The maps use every subject's scans, but no labels.",
        )
        yield (
            f"Its held-out balanced accuracy is {test['balanced']:.0%}, against "
            f"{test['shuffled_mean']:.0%} with shuffled labels (p = {test['p_value']:.3f})."
        )
