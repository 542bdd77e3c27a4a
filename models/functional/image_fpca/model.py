"""3D image functional PCA: Chen, Härdle, He and Majer (2018), §3 and §5.4.

The constructor reads headers only. The first `classical()` or `fit()` streams the scans, and the
model keeps what they reduce to. A saved fit holds that reduction in place of the scans.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, warn
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table
from ....inference.draws import dataset
from ....inference.protocol import About, Engine, Run, Sample
from ...base import Model, Truth
from ...priors import Prior, Priors, resolve_priors
from . import probit, pymc_form, simulate, task
from .basis import Basis
from .checks import affine_matrix, require_room, spline_counts
from .classical import ClassicalImages
from .maps import Maps
from .pipeline import METHODS, PAPER, Effort, Pipeline, Reduction
from .results import ImageFit
from .sampler import map_positions, sample_maps
from .scans import Cohort, open_images, open_mask
from .spectrum import Spectrum

_QUIET = Effort(progress=False)
_USUAL = Effort()


class ImageFPCA(Model[ImageFit]):
    """Which brain regions vary most in a task, and do they tell who is strongly risk-averse?

    Parameters
    ----------
    images
        A registered 4D NIfTI file, nibabel image or (x, y, z, time) array for each subject: a
        mapping from subjects, a table of `subject` and `path`, a list, or just one.
    events
        `onset` in seconds from the first scan, and any `subject` and `trial_type`. Without
        `subject`, all share the rows. Without events, the model stops at the scores.
    labels
        `subject` and one of: `strong`; `risk_weight`; or a row for each trial with `choice` (of
        the risky option), `expected_return` and `perceived_risk`.
    mask
        A 3D image or array that is not zero on the voxels to analyse.
    splines
        Cubic B-splines on each axis, as one number or three; at most the axis's length.
    inner
        The eigenproblem's inner product: the paper's exact "integral", or a sum over "voxels".
        By default the first, unless there is a mask or the splines nearly interpolate.
    factors
        How many eigenfunctions to keep.
    classify_with
        The factors to classify with, numbered from 1. By default all that stand out from noise.
    trim, tails
        The share of voxels kept in each of "both" tails; "absolute" keeps as many, by size.
    centre
        Remove each voxel's mean over time. False is the paper's: factor 1 is then the mean image.
    pool
        Pool the subjects' covariances, in place of averaging their scans. For differing timelines.
    drop_scans
        How many scans to leave out at the start of each series.
    trial_type, window
        Which events are trials (by default the only type, or "decision"), and over how many scans
        a reaction is averaged.
    threshold, sure_return, event
        The risk weight above which a subject is strongly averse; the sure option's return; and
        the value of `strong` or `choice` that means yes.
    repetition_time, affine
        Seconds between scans, which overrides the headers; and, for arrays, the 4 × 4 matrix from
        voxel indices to millimetres.
    columns
        Your names for the tables' columns, such as `{"subject": "participant_id"}`.
    priors
        Changes to "gamma2" and "sigma2", for coefficients of unit variance; with labels, to
        "intercept", "beta", "feature_mean" and "feature_variance".
    """

    about: ClassVar[About] = About(
        title="3D image functional PCA",
        family="functional",
        question="Which brain regions vary most in a task, and do they tell who is risk-averse?",
        paper=(
            "Chen, Y., Härdle, W. K., He, Q. and Majer, P. (2018). Risk related brain regions "
            "detection and individual risk classification with 3D image FPCA. Statistics & Risk "
            "Modeling 35(3-4), 89-110."
        ),
        departures=(
            "Voxels are centred over time unless centre=False. In the paper the first factor is "
            "the mean image.",
            "The Gram matrix is an exact product of three small ones. With a mask, or splines that "
            "nearly interpolate, sums over voxels replace its integrals.",
            "The paper chooses factors by anatomy. Without classify_with=, all that stand out from "
            "noise are used.",
            "The SVM is tuned within each training set, and tested against shuffled labels.",
            "The posterior is not in the paper: probabilistic PCA of the spline coefficients, "
            "whose draws of the maps feed a probit with no feedback.",
        ),
        coverage=(
            "In simulations, 90% intervals for the noise level held the truth 80 to 95% of the "
            "time, and hardly ever with surplus factors. Those for a subject's probability run a "
            "few points short.",
        ),
        engines={
            "gibbs": Engine(
                "Gibbs sampling of the maps in the data's singular vectors, then a short "
                "Albert-Chib chain for each of 100 or more draws of them.",
                tune=300,
            )
        },
    )

    def __init__(
        self,
        images: Any,
        events: Table | None = None,
        labels: Table | None = None,
        *,
        mask: Any = None,
        splines: int | Sequence[int] = 16,
        inner: str | None = None,
        factors: int = 20,
        classify_with: int | Sequence[int] | None = None,
        trim: float = 0.0005,
        tails: str = "both",
        centre: bool = True,
        pool: bool = False,
        drop_scans: int = 0,
        trial_type: str | None = None,
        window: int = 3,
        threshold: float = 5.0,
        sure_return: float = 5.0,
        event: object = None,
        repetition_time: float | None = None,
        affine: Any = None,
        columns: Mapping[str, str] | None = None,
        priors: Priors | None = None,
    ) -> None:
        if columns is not None:
            if not isinstance(columns, Mapping):
                raise InputError("columns must be a mapping, such as {'subject': 'participant'}.")
            columns = {options.choice("role", k, task.ROLES): x for k, x in columns.items()}
        tr = repetition_time
        tr = None if tr is None else options.number("repetition_time", tr, 0)
        affine = None if affine is None else affine_matrix(affine)
        self._cohort = cohort = open_images(images, affine, tr, columns=columns)
        mask = None if mask is None else open_mask(mask, cohort.grid)
        counts, inner, notes = spline_counts(splines, inner, cohort.grid.shape, mask is not None)
        self._pipeline = pipeline = Pipeline(
            cohort,
            None if mask is None else np.flatnonzero(mask.ravel(order="F")),
            counts,
            integral=inner == "integral",
            factors=options.integer("factors", factors),
            trim=options.number("trim", trim, 0, 0.5),
            tails=options.choice("tails", tails, ("both", "absolute")),
            centre=options.flag("centre", centre),
            pool=options.flag("pool", pool) and len(cohort.subjects) > 1,
            drop_scans=options.integer("drop_scans", drop_scans, 0),
            window=options.integer("window", window),
        )
        require_room(pipeline)
        self._numbers = list(range(1, pipeline.factors + 1))
        self._classify_with = (
            None if classify_with is None else self._factor_numbers("classify_with", classify_with)
        )
        trial_type = None if trial_type is None else str(trial_type)
        self._timing = task.Timing(trial_type, pipeline.window, pipeline.drop_scans, columns)
        self._trials: list[np.ndarray] = []
        self._attitudes: pd.DataFrame | None = None
        self._signs = np.zeros(len(cohort.subjects), dtype=int)
        rules: dict[str, Any] = {
            "event": event,
            "threshold": options.number("threshold", threshold),
            "sure_return": options.number("sure_return", sure_return),
        }
        if events is not None:
            self._trials, more = self._timing.trials(events := as_table(events, "events"), cohort)
            self._timing = self._timing._replace(usual=self._timing.kind(events))
            notes += more
        if labels is not None:
            if events is None:
                raise InputError("Subjects are classed by their reactions to trials. Give events.")
            labels = as_table(labels, "labels")
            self._attitudes, more = task.attitudes(labels, cohort, columns, **rules)
            self._signs = (2 * self._attitudes["strong"] - 1).fillna(0).to_numpy(dtype=int)
            notes += more
        self._timeline_warning = None
        if self._trials and self._shared_trials() is None and not pipeline.pool:
            message = "The subjects' onsets differ, so averaging their scans blurs their responses."
            self._timeline_warning = message, "Pass pool=True."
            warn(" ".join(self._timeline_warning))
        self._bases: dict[str, Basis] = {}
        self._reductions: dict[str, Reduction] = {}
        self._whitened: Spectrum | None = None
        plain = ("factors", "trim", "tails", "centre", "pool", "drop_scans", "window")
        arguments = {"images": cohort, "events": events, "labels": labels, "mask": mask}
        arguments |= {"splines": list(counts), "inner": inner, "classify_with": self._classify_with}
        arguments |= {name: getattr(pipeline, name) for name in plain} | rules
        arguments |= {
            "trial_type": trial_type,
            "repetition_time": tr,
            "affine": affine,
            "columns": columns,
        }
        super().__init__(arguments, resolve_priors(self._default_priors(), priors), notes)

    @classmethod
    def example(cls, *, small: bool = False) -> Self:
        """A synthetic study, since no labelled one may ship: `simulate`'s defaults."""
        tiny: dict[str, Any] = {"subjects": 10, "shape": (8, 9, 7), "scans": 70, "trials": 10}
        tiny |= {"blobs": 2, "splines": 5, "trim": 0.01}
        return cls.simulate(seed=0, **(tiny if small else {}))[0]

    @classmethod
    def simulate(
        cls,
        *,
        seed: int,
        subjects: int = 17,
        shape: Sequence[int] = (24, 28, 24),
        scans: int = 300,
        trials: int = 27,
        blobs: int = 5,
        noise: float = 1.0,
        autocorrelation: float = 0.0,
        labels: str | None = "groups",
        **settings: Any,
    ) -> tuple[Self, Truth]:
        """Up to five Gaussian blobs that respond to shared stimuli, and the model with those
        `settings`. By default it has a factor for each blob, and trims 0.002 by absolute value.

        Parameters
        ----------
        noise, autocorrelation
            Each voxel's AR(1) noise: the standard deviation of its innovations, and its memory.
        labels
            "groups": 7 in 17 subjects are weakly averse, and vary twice as much from trial to trial
            in the first two blobs. "probit": labels come from the model's own prior, which gives
            each subject a true `probability`. None: there are no labels.
        """
        if np.shape(shape) != (3,):
            raise InputError(f"shape must be three lengths, not {shape}.")
        trials = options.integer("trials", trials, 3)
        study = simulate.study(
            np.random.default_rng(options.integer("seed", seed, 0)),
            subjects=options.integer("subjects", subjects, 1 if labels is None else 7),
            shape=tuple(options.integer("shape", length) for length in shape),
            scans=options.integer("scans", scans, 6 + trials),
            trials=trials,
            blobs=options.choice("blobs", options.integer("blobs", blobs), range(1, 6)),
            noise=options.number("noise", noise, 0),
            rho=options.number("autocorrelation", autocorrelation, -1, 1),
            labels=options.choice("labels", labels, ("groups", "probit", None)),
        )
        settings = {"factors": blobs, "trim": 0.002, "tails": "absolute", **settings}
        model = cls(study.cohort, study.events, study.labels, **settings)
        model._synthetic = "The study is synthetic: its scans and subjects are simulated."
        model._reduction(effort=_QUIET)
        truth = simulate.truth(study, model._pipeline, model._basis(), model._spectrum(), noise)
        return model, truth

    def classical(self, method: str = PAPER, *, progress: bool = True) -> ClassicalImages:
        """The paper's procedure, "fpca_3d", or one of its benchmarks through the same steps.

        "svd" decomposes the raw scans. "fpca_1d" and "fsvd" smooth the vectorised image, with a
        spline for every four voxels. Each classifies with its maps nearest the chosen factors.
        """
        effort = Effort(None, options.flag("progress", progress))
        return ClassicalImages(self, options.choice("method", method, METHODS), effort)

    def to_pymc(self) -> Any:
        """The maps' raw posterior and, beside it, the probit's given the classical maps.

        `rows` holds the prewhitened coefficients over `scale`; for pooled subjects, a rotation of
        them. The fit's probit also averages over draws of the maps, which no joint model does.
        NUTS is practical only on very small images.
        """
        import pymc as pm

        with pm.Model() as model:
            pymc_form.add_maps(model, self._spectrum(), self._priors)
            if self._attitudes is not None:
                logs = self._logs(self.classical()._x, self._cohort)
                error, priors = probit.measurement_error(self._trials), self._scaled_priors()
                pymc_form.add_classes(model, logs, error, self._signs, self._coords(), priors)
        return model

    def _default_priors(self) -> dict[str, Prior]:
        priors = {
            "gamma2": Prior("InverseGamma", alpha=1, beta=0.01),
            "sigma2": Prior("InverseGamma", alpha=1, beta=0.1),
        }
        if self._attitudes is None:
            return priors
        return priors | {
            "intercept": Prior("Normal", mu=0, sigma=1),
            "beta": Prior("Normal", mu=0, sigma=1),
            "feature_mean": Prior("Normal", mu=0, sigma=1),
            "feature_variance": Prior("InverseGamma", alpha=1, beta=0.02),
        }

    def _scaled_priors(self) -> dict[str, Prior]:
        """The features share the variance of "beta" equally."""
        given, count = self._priors["beta"], len(self._chosen())
        return self._priors | {
            "beta": Prior("Normal", mu=given["mu"], sigma=given["sigma"] / count**0.5)
        }

    def _fit_type(self) -> type[ImageFit]:
        return ImageFit

    def _draw_size(self) -> int:
        return 5 * len(self._numbers) + len(self._signs) + self._cohort.length * self._scan_units

    @property
    def _scan_units(self) -> bool:
        return self._attitudes is None and not self._pipeline.pool

    def _sample(self, run: Run) -> Sample:
        pipeline, effort = self._pipeline, Effort(run.cores, run.progress)
        sets = run.chains * (int(map_positions(run)[-1]) + 1)
        size = 8 * sets * pipeline.factors * pipeline.kept
        check_size("draw_bytes", size, f"{sets} draws of the trimmed maps", "Use a smaller trim")
        data, basis = self._spectrum(effort), self._basis()

        def trim(coordinates: np.ndarray) -> Maps:
            return pipeline.trimmed(basis, basis.expand(coordinates))

        draws, maps = sample_maps(data, self._priors, run, trim, pointwise=self._scan_units)
        extras: dict[str, Any] = {"maps": tuple(maps), "rho": data.rho}
        observed: dict[str, Any] = {}
        if self._attitudes is not None:
            found = pipeline.features(maps, self._cohort, self._trials, effort)
            extras["logs"] = logs = self._logs(found[..., self._chosen()], self._cohort)
            x, error = (
                logs - logs.mean(axis=1, keepdims=True),
                probit.measurement_error(self._trials),
            )
            classes, extras["held_out"] = probit.classify(
                x, error, self._signs, self._scaled_priors(), run
            )
            draws |= classes
            observed["strong"] = (["labelled"], (self._signs[self._signs != 0] > 0).astype(int))
        elif self._scan_units:
            extras["pointwise"] = (draws.pop("pointwise") + data.jacobian).astype(np.float32)
            observed["energy"] = (["scan"], data.energy[-data.count :] * data.scale**2)
        else:
            observed["explained"] = (["subject", "factor"], self._reduction().explained)
        dims = {"share": "factor", "cosine": "factor", "probability": "subject"}
        variables = {
            name: ([dims.get(name, "feature")][: x.ndim - 2], x) for name, x in draws.items()
        }
        coords = self._coords()
        return Sample(
            posterior=dataset(variables, coords),
            observed_data=dataset(observed, coords, draws=False),
            constant_data=dataset(
                {"affine": (["world", "voxel"], self._cohort.grid.affine)}, draws=False
            ),
            calibration=(
                "None is needed if the noise is white in space and AR(1) in time. The predictive "
                "checks test that."
            ),
            extras=extras,
        )

    def _coords(self) -> dict[str, Any]:
        subjects, pipeline = pd.Index(self._cohort.subjects), self._pipeline
        return {
            "factor": self._numbers,
            "feature": self._chosen() + 1,
            "subject": subjects,
            "labelled": subjects[self._signs != 0],
            "scan": np.arange(pipeline.drop_scans + pipeline.centre, self._cohort.length),
        }

    # What the scans reduce to, found once.

    def _basis(self, method: str = PAPER) -> Basis:
        if method not in self._bases:
            self._bases[method] = self._pipeline.basis(method)
        return self._bases[method]

    def _reduction(self, method: str = PAPER, effort: Effort = _USUAL) -> Reduction:
        if method == PAPER and method not in self._reductions:
            self._spectrum(effort)
        elif method not in self._reductions:
            self._reductions[method] = self._pipeline.reduce(method, self._basis(method), effort)[0]
        return self._reductions[method]

    def _spectrum(self, effort: Effort = _USUAL) -> Spectrum:
        if self._whitened is None:
            self._reductions[PAPER], self._whitened = self._pipeline.reduce(
                PAPER, self._basis(), effort
            )
        return self._whitened

    @property
    def _distinct(self) -> int:
        """How many of the leading factors stand out from white noise."""
        return int(np.cumprod(self._reduction().excess[: len(self._numbers)] > 1).sum())

    def _chosen(self, method: str = PAPER) -> np.ndarray:
        """The positions of the factors to classify with."""
        own = np.array(self._classify_with or self._numbers[: max(self._distinct, 1)]) - 1
        if method == PAPER:
            return own
        return np.asarray(self._reduction(method).maps.nearest(self._reduction().maps, own)[0])

    def _factor_numbers(self, name: str, factors: Any) -> list[int]:
        given = np.atleast_1d(np.array(factors, dtype=object))
        numbers = sorted({options.integer(name, number) for number in given})
        if not numbers or numbers[-1] > len(self._numbers):
            raise InputError(
                f"{name} must list numbers from 1 to factors={len(self._numbers)}, not {numbers}."
            )
        return numbers

    def _shared_trials(self) -> np.ndarray | None:
        """The first subject's trials, if everyone's fall within a scan of them."""
        trials = self._trials
        same = all(len(x) == len(trials[0]) and np.abs(x - trials[0]).max() <= 1 for x in trials)
        return trials[0] if trials and same else None

    # New subjects.

    def _new_subjects(self, images: Any, events: Table) -> tuple[Cohort, list[np.ndarray]]:
        if images is None or events is None:
            raise InputError("predict needs the new subjects' images and events.")
        tr, columns = self._arguments["repetition_time"], self._timing.columns
        cohort = open_images(images, None, tr, columns=columns, like=self._cohort.grid)
        return cohort, self._timing.trials(as_table(events, "events"), cohort)[0]

    @staticmethod
    def _logs(features: np.ndarray, cohort: Cohort) -> np.ndarray:
        if (still := np.argwhere(features <= 0)).size:
            raise InputError(
                f"{cohort.scans[still[0, -2]].name} reacts identically in every trial within a "
                "map. Check that it covers the same region as the others, or pass a mask."
            )
        return np.asarray(np.log(features))

    @staticmethod
    def _extrapolated(new: np.ndarray, known: np.ndarray, cohort: Cohort) -> np.ndarray:
        """Who has a log spread more than a standard deviation beyond those of all fitted."""
        margin = known.std(axis=0, ddof=1)
        outside = ((new < known.min(axis=0) - margin) | (new > known.max(axis=0) + margin)).any(
            axis=1
        )
        if outside.any():
            warn(
                f"Subjects {listing(np.array(cohort.subjects)[outside])} react far more or less "
                "than any fitted, so their class is extrapolated. Check their intensity scale."
            )
        return np.asarray(outside)

    # Saving: the headers and the reduction stand in for the scans.

    def _state(self) -> dict[str, Any]:
        state, found = super()._state(), self._reduction()
        state["arguments"]["images"] = self._cohort.state()
        return state | {"reduction": found._asdict()}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        arguments, found = state["arguments"], state["reduction"]
        images = Cohort.absent(**arguments["images"])
        model = super()._restore(state | {"arguments": arguments | {"images": images}})
        model._reductions[PAPER] = Reduction(**found | {"maps": Maps(*found["maps"])})
        return model
