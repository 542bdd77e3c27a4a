"""A fitted image model: which voxels each factor keeps, and who is strongly risk-averse."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ....datasets.errors import NotApplicableError, collect_warnings, listing
from ....datasets.tables import Table
from ....inference.diagnostics import Finding
from ....inference.draws import PROB, dataset, describe, interval, stacked
from ....inference.fit import Fit
from ....inference.loo import Loo, Pointwise
from ....inference.plots import Figure, Plot
from ....inference.report.blocks import Block, TableBlock
from . import plots
from .maps import Maps
from .outputs import MapOutputs
from .pipeline import Effort, spike_advice
from .probit import Parameters, measurement_error, set_numbers

if TYPE_CHECKING:
    from .model import ImageFPCA

_STABLE = 0.5**0.5
"""Below this cosine, most of a draw of a map lies outside the classical one."""
_LEAST_GAIN = 2.0
_ONE_SIDED = 1.645


class ImageFit(MapOutputs, Fit["ImageFPCA"]):
    """The posterior of the maps and, given labels, of each subject's risk attitude."""

    _reported = ("share", "sigma", "intercept", "beta")

    @property
    def _model(self) -> "ImageFPCA":  # type: ignore[override]
        return self.model

    def subjects(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each subject's label and probability of strong aversion.

        `held_out` is that probability from a refit without the subject's own label.
        """
        table = self._require_labels("classes")
        draws = stacked(self.posterior["probability"])
        table["probability"] = draws.mean(axis=0)
        table["lower"], table["upper"] = interval(draws, prob)
        table.loc[self._labelled, "held_out"] = self._extras["held_out"]
        return table

    def predict(
        self, images: Any = None, events: Table = None, *, prob: float = PROB, progress: bool = True
    ) -> pd.DataFrame:
        """New subjects' probability of strong aversion, from their images and events.

        Both take the constructor's forms. Images must share its grid and TR, but not its length.
        """
        self._require_labels("predictions")
        model, which = self.model, set_numbers(self.run).ravel()
        interval(np.zeros(1), prob)  # Refuses a bad `prob` before the images are read.
        cohort, trials = model._new_subjects(images, events)
        found = model._pipeline.features(self._map_draws, cohort, trials, Effort(None, progress))
        logs, known = model._logs(found[..., model._chosen()], cohort), self._extras["logs"]
        x, state = (logs - known.mean(axis=1, keepdims=True))[which], self._parameters
        middle, variance = state.argument(*state.latent(x, measurement_error(trials)))
        noise = self.run.rng("predict").standard_normal((len(which), 1))
        table = pd.DataFrame(index=pd.Index(cohort.subjects, name="subject"))
        table["probability"] = special.ndtr(middle / np.sqrt(1 + variance)).mean(axis=0)
        table["lower"], table["upper"] = interval(
            special.ndtr(middle + variance**0.5 * noise), prob
        )
        outside = model._extrapolated(logs.mean(axis=0), known.mean(axis=0), cohort)
        return table.assign(predicted=table["probability"] > 0.5, extrapolated=outside)

    @property
    def _map_draws(self) -> Maps:
        return Maps(*self._extras["maps"])

    @property
    def _labelled(self) -> np.ndarray:
        return self.model._signs != 0

    @property
    def _parameters(self) -> Parameters:
        names = ("intercept", "beta", "feature_mean", "feature_variance")
        intercept, beta, mean, variance = (stacked(self.posterior[name]) for name in names)
        spread = self._extras["logs"].std(axis=1, ddof=1)[set_numbers(self.run).ravel()]
        return Parameters(intercept, beta / spread, mean, variance)

    @property
    def _held_out_density(self) -> np.ndarray:
        strong, held_out = self.model._signs[self._labelled] > 0, self._extras["held_out"]
        return np.log(np.where(strong, held_out, 1 - held_out))

    @cached_property
    def _validation(self) -> dict[str, float]:
        """How the held-out probabilities compare with the other subjects' base rate."""
        signs, density = self.model._signs[self._labelled], self._held_out_density
        alike = (signs == signs[:, None]).sum(axis=1)
        gain = density - np.log(alike / (len(signs) + 1))
        return {
            "subjects": len(signs),
            "correct": int((density > np.log(0.5)).sum()),
            "majority": int(alike.max()),
            "gain": float(gain.sum()),
            "se": float(gain.std(ddof=1) * len(gain) ** 0.5),
        }

    @property
    def _informative(self) -> bool:
        return self._validation["gain"] > max(_ONE_SIDED * self._validation["se"], _LEAST_GAIN)

    def _monitored(self) -> xr.Dataset:
        # A factor that is lost in noise has no direction, and so no share of its own to converge.
        names = [name for name in (*self._reported, "probability") if name in self.posterior]
        return self.posterior[names].isel(factor=slice(self.model._distinct))

    def _findings(self) -> Iterator[Finding]:
        model, found = self.model, self._reduction
        count, distinct = len(model._numbers), model._distinct
        if found.spikes:
            advice = spike_advice(found.spikes, model._pipeline.drop_scans)
            alone = model._pipeline.pool or len(model._cohort.subjects) == 1
            worst = max(share for *_, share in found.spikes)
            yield Finding("fail" if alone and worst > 0.5 else "caution", "outlying scan", *advice)
        if model._timeline_warning:
            yield Finding("caution", "timelines", *model._timeline_warning)
        if not distinct:
            message = "No factor stands out from white noise, so the maps show nothing."
            yield Finding("fail", "factors", message, "Try pool=True, a mask or other splines.")
        elif distinct < count:
            message = (
                f"Only the first {distinct} of {count} factors stand out from noise. The others' "
                "maps and shares mean nothing and are not judged, and they pull sigma down."
            )
            yield Finding("caution", "factors", message, f"Use factors={distinct}.")
        cosines = self.posterior["cosine"].mean(("chain", "draw")).to_numpy()
        used = np.union1d(np.arange(distinct), model._chosen())
        if distinct and (loose := used[cosines[used] < _STABLE]).size:
            message = (
                f"Some maps are uncertain ({listing(loose + 1)}): their draws' mean cosine "
                f"with the classical map is as low as {cosines[loose].min():.2f}."
            )
            remedy = "Trust only their voxels with a high inclusion probability."
            yield Finding("caution", "maps", message, remedy)
        if found.flat > 0.05:
            message = (
                f"{found.flat:.0%} of the voxels never change. They dilute the noise, so inclusion "
                "probabilities are too sure."
            )
            yield Finding("caution", "background", message, "Pass a mask of the brain.")
        if found.excess[-1] > 1.25:
            message = (
                f"What the {count} factors leave is not white noise: its largest eigenvalue is "
                f"{found.excess[-1]:.1f} times the bound. Inclusion probabilities and the shares' "
                "intervals are then too sure."
            )
            remedy = "Raise factors, and trust clusters that recur in halves of the subjects."
            yield Finding("caution", "noise", message, remedy)
        if model._attitudes is None:
            return
        if not self._informative:
            message = (
                "The scans are not shown to predict risk attitude: the held-out log score less "
                "the base rate's is {gain:+.1f}, with a standard error of {se:.1f}."
            ).format(**self._validation)
            remedy = "Do not class anyone by this fit. Add subjects, or choose factors by anatomy."
            yield Finding("caution", "classification", message, remedy)
        if "se" in (table := model._attitudes):
            gap = (table["risk_weight"] - model._arguments["threshold"]).abs()
            if (close := table.index[gap < _ONE_SIDED * table["se"]]).size:
                message = (
                    f"The choices of subjects {listing(close, 6)} leave their side of the "
                    "threshold in doubt, but the fit takes every label as certain."
                )
                yield Finding(
                    "caution", "labels", message, "See subjects(), and refit without them."
                )

    def _factor_table(self) -> pd.DataFrame:
        share = describe(self.posterior[["share"]]).set_axis(self.model._numbers)
        table = share[["mean", "lower", "upper"]].rename(columns={"mean": "share"})
        table["cosine"] = self.posterior["cosine"].mean(("chain", "draw")).to_numpy()
        grid, maps, draws = self.model._cohort.grid, self._reduction.maps, self._map_draws
        table["sure_voxels"] = [
            int((draws.inclusion(j, 0) >= 0.9).sum()) for j in range(len(table))
        ]
        peaks = np.take_along_axis(maps.voxels[0], np.abs(maps.values[0]).argmax(1)[:, None], 1)[
            :, 0
        ]
        places = (
            grid.affine[:3] @ np.r_[np.unravel_index(peaks, grid.shape, order="F"), [peaks * 0 + 1]]
        )
        table["peak_mm"] = ["{:z.0f}, {:z.0f}, {:z.0f}".format(*place) for place in places.T]
        return table.rename_axis("factor")

    def _headline(self) -> TableBlock:
        caption = (
            f"Each factor's share of the smoothed variance, with {PROB:.0%} intervals; its draws' "
            f"cosine with the classical map; how many of its {self.model._pipeline.kept:,} voxels "
            "are kept with probability 0.9 or more; and its peak."
        )
        return TableBlock(self._factor_table(), caption)

    def _answer(self) -> Iterable[Block]:
        count, distinct = len(self.model._numbers), self.model._distinct
        share = float(self.posterior["share"][..., :distinct].sum("factor").mean())
        which = f"{distinct} of the {count}" if distinct < count else f"All {count}"
        maps = (
            f"{which} factors stand out from noise, and hold {share:.0%} of the smoothed variance. "
            f"The first peaks at ({self._factor_table()['peak_mm'].iloc[0]}) mm."
        )
        maps = maps if distinct else "No region varies more than noise would."
        if self.model._attitudes is None:
            yield maps
        else:
            yield (
                f"The scans {'' if self._informative else 'are not shown to '}tell strongly from "
                "weakly risk-averse subjects: with their own label held out, {correct} of "
                "{subjects} are classed correctly, where guessing the larger class gets "
                "{majority}. ".format(**self._validation)
                + maps
            )
        yield self._maps_plot
        yield self._headline()
        table = self.clusters()
        table = table[table.index.get_level_values("factor").isin(self._shown(None) + 1)]
        table = table.sort_values(["factor", "voxels"], ascending=[True, False])
        caption = (
            "The three largest clusters of each map shown, and their mean inclusion probability."
        )
        yield TableBlock(table.groupby("factor").head(3).drop(columns="peak"), caption)
        if self.model._attitudes is not None:
            table = describe(self.posterior[["beta"]])[["mean", "lower", "upper"]]
            table["prob_positive"] = (stacked(self.posterior["beta"]) > 0).mean(axis=0)
            table.index = pd.Index(self.model._chosen() + 1, name="factor")
            caption = (
                "Probit slopes, for one standard deviation of a factor's log spread over trials. "
                "Positive means that strongly averse subjects vary more."
            )
            yield TableBlock(table, caption)

    @property
    def _maps_plot(self) -> Plot:
        caption = (
            "Where each factor lies: three cuts through its peak. Colour is the probability that "
            "the trimmed map keeps a voxel; grey is the eigenfunction, darker where positive."
        )
        return Plot(self._plot_maps, caption)

    def _checks(self) -> Iterable[Block]:
        yield (
            f"The noise has autocorrelation {self._extras['rho']:z.2f}, which was removed. What "
            f"the factors leave has a largest eigenvalue of {self._reduction.excess[-1]:.2f} times "
            "the bound for white noise; much above 1, the maps' intervals are too short."
        )
        if self.model._attitudes is not None:
            yield (
                "Refitting without each label in turn, the log score less the base rate's is "
                "{gain:+.1f}, with a standard error of {se:.1f}.".format(**self._validation)
            )
            table = self.subjects()
            table["strong"] = table["strong"].map({1: "yes", 0: "no"})
            yield TableBlock(table, "Each subject's label, and probability of strong aversion.")

    def _plots(self) -> dict[str, Plot]:
        views = {"maps": self._maps_plot}
        if self.model._attitudes is not None:
            caption = f"Each subject's probability with its {PROB:.0%} interval, coloured by label."
            views["subjects"] = Plot(
                lambda: plots.probabilities(self.subjects(), self.model._signs), caption
            )
        if self.model._trials:
            caption = (
                "The change in score after a stimulus: its mean, and a band of one standard "
                "deviation over trials. That spread, within the dotted lines, is the feature."
            )
            views["responses"] = Plot(self._plot_responses, caption)
        caption = "How much variance each factor holds, and how much the trimmed maps explain."
        views["scree"] = Plot(self._plot_scree, caption, check=True)
        caption = "The classical scores through time, with any shared stimuli in grey."
        views["scores"] = Plot(self._plot_scores, caption, check=True)
        return views

    def _plot_scree(self) -> Figure:
        found = self._reduction
        return plots.scree(found.shares, found.explained, describe(self.posterior[["share"]]))

    def _pointwise(self) -> dict[str, Pointwise]:
        observed = self.idata["observed_data"].to_dataset()
        if self.model._attitudes is not None:
            logs, signs = self._extras["logs"], self.model._signs
            x = (logs - logs.mean(axis=1, keepdims=True))[set_numbers(self.run).ravel()]
            score = self._parameters.score(x, measurement_error(self.model._trials))
            values = special.log_ndtr(signs * score)[:, self._labelled]
            name, dim, values = (
                "strong",
                "labelled",
                values.reshape(self.run.chains, self.run.draws, -1),
            )
        elif "pointwise" in self._extras:
            name, dim, values = "energy", "scan", self._extras["pointwise"]
        else:
            raise NotApplicableError(
                "Pooled subjects' scans are not kept one by one. Use pool=False, or give labels."
            )
        data = observed[name].to_numpy()
        return {name: Pointwise(dim, observed.indexes[dim], data, lambda units: values[..., units])}

    @cached_property
    def _loo(self) -> Loo:
        if self.model._attitudes is None:
            return super()._loo
        with collect_warnings():  # They concern importance sampling, which the refits replace.
            loo: Loo = super()._loo
        rough, exact = loo["strong"], self._held_out_density
        loo._results["strong"] = replace(
            rough,
            elpd=float(exact.sum()),
            se=float(np.sqrt(len(exact) * exact.var())),
            p=float(rough.p + rough.elpd - exact.sum()),
            warning=False,
            elpd_i=rough.elpd_i.copy(data=exact),
            pareto_k=xr.zeros_like(rough.pareto_k),
        )
        return loo

    def _replicate(self, rng: np.random.Generator) -> xr.Dataset:
        self._require_labels("replicates, since draws of whole scans are not kept")
        chance = self.posterior["probability"].to_numpy()[..., self._labelled]
        coords = {"labelled": self.idata["observed_data"].indexes["labelled"]}
        return dataset({"strong": (["labelled"], rng.binomial(1, chance))}, coords)
