"""Sample each group, and gather what a fit needs to answer without refitting."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ....inference.classical import wald_table
from ....inference.draws import dataset
from ....inference.families import Exponential
from ....inference.protocol import Run, Sample
from .classical import SingleIndexClassical, linear_direction
from .posterior import GRID, Draws, by_gibbs, by_nuts, linear_loo, population_mean, responses
from .problem import from_table

if TYPE_CHECKING:
    from .model import SingleIndexModel

STORED_ROWS = 1000
"""With more missing rows than this, their predictive draws are made on request, and not stored."""
_DIMS = {"beta": ["coef"], "beta_original": ["coef"], "link": ["index"], "sine_weight": ["sine"]}


def sample(model: "SingleIndexModel", run: Run) -> Sample:
    extras, targets, shape = _classical(model), model._targets, (run.chains, run.draws)
    family, gone = model._response.family, np.isnan(model._y)
    if isinstance(family, Exponential):
        extras["linear_loo"] = [linear_loo(target.z, target.y, family) for target in targets]
    else:
        extras["family"] = model._response.tabulate()
        family = from_table(extras["family"])
    extras["half_widths"] = [target.half_width for target in targets]
    extras["dispersions"] = [target.dispersion for target in targets]
    extras["residuals"] = []
    stored = 0 < gone.sum() <= STORED_ROWS
    imputed = np.empty((run.chains * run.draws, gone.sum() * stored))
    parts, stats = [], []
    for k, (group, target) in enumerate(zip(model._groups, targets, strict=True)):
        if run.engine == "nuts":
            raw = by_nuts(target, model._pymc([k]), run, k)
        else:
            raw = by_gibbs(target, run, k)
        omega, coefficients, sigma = (
            raw.pop(name).reshape(len(imputed), -1) for name in ("omega", "coefficients", "sigma")
        )
        draws = Draws(omega, coefficients, sigma[:, 0] ** 2, target.half_width)
        few = draws.take(slice(None, None, max(len(omega) // 200, 1)))
        eta = np.concatenate([block.mean(axis=0) for _, block in few.blocks(target.z)])
        residuals = (target.y - family.mean(eta)) / np.sqrt(family.variance(eta))
        extras["residuals"].append(residuals)
        if stored:
            rng, eta = run.rng("imputed", k), draws.eta(group.z[~group.seen])
            imputed[:, model._member[gone] == k] = responses(rng, family, eta, draws, residuals)
        part = {
            "beta": group.beta(omega, model._arguments["standardise"]),
            "population_mean": population_mean(run.rng("weights", k), family, draws, group.z),
            **({"sigma": sigma[:, 0]} if "sigma" in model._priors else {}),
            "beta_original": group.beta(omega, False),
            "link": draws.curve(GRID),
            "intercept": coefficients[:, 0],
            "slope": coefficients[:, 1],
            "sine_weight": coefficients[:, 2:],
            **{name: raw.pop(name).ravel() for name in ("amplitude", "length_scale")},
        }
        parts.append({name: x.reshape(*shape, *x.shape[1:]) for name, x in part.items()})
        stats.append(raw)

    def joined(groups: list[dict[str, np.ndarray]]) -> dict[str, Any]:
        if model._by is None:
            return {name: (_DIMS.get(name, []), x) for name, x in groups[0].items()}
        return {
            name: (["group", *_DIMS.get(name, [])], np.stack([x[name] for x in groups], axis=2))
            for name in groups[0]
        }

    index, variables = model._table.index, joined(parts)
    if stored:
        variables["imputed"] = (["missing_row"], imputed.reshape(*shape, -1))
    coords: dict[str, Any] = {"coef": model._names, "index": GRID, "group": model._group_labels}
    coords |= {"sine": range(1, targets[0].sines + 1), "row": index[~gone]}
    coords |= {"missing_row": index[gone]}
    calibration = Sample.calibration
    if not isinstance(model._family, str):
        calibration = "The quasi-likelihood is divided by the classical fit's Pearson dispersion."
    return Sample(
        dataset(variables, coords),
        dataset({"y": (["row"], model._y[~gone])}, coords, draws=False),
        sample_stats=dataset(joined(stats), coords),
        calibration=calibration,
        extras=extras,
    )


def _classical(model: "SingleIndexModel") -> dict[str, Any]:
    iterated, plain = (
        SingleIndexClassical(model, method, "corrected") for method in ("iterated", "complete_case")
    )
    standardised, linear, others = model._arguments["standardise"], [], []
    for group, state, other in zip(model._groups, iterated._states, plain._states, strict=True):
        linear.append(linear_direction(state, group, standardised))
        others.append(np.full(len(state.omega), np.copysign(1, other.omega @ state.omega)))
    labels, columns = model._beta_labels, ["estimate", "se"]
    complete = plain.summary().loc[labels, columns]
    tables = {
        "iterated": iterated.summary().loc[labels, columns],
        "complete_case": complete.assign(estimate=complete["estimate"] * np.ravel(others)),
        "glm": wald_table(labels, *np.swapaxes(linear, 0, 1))[columns],
    }
    return {
        "directions": tables,
        "curve": iterated.curves(),
        "convergence": iterated.convergence(),
    }
