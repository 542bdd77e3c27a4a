"""A synthetic city: a grid of areas with Leroux effects, a common drift and gravity flows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .features import flow_features
from .graph import Graph


def city(
    rng: np.random.Generator,
    *,
    areas: int,
    periods: int,
    rate: float,
    sigma: float,
    kappa: float,
    step: float,
    dispersion: float,
    activity: float | None,
    flow: float | None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constructor's arguments, and the truth."""
    labels, side = np.arange(areas), int(np.ceil(np.sqrt(areas)))
    row, column = divmod(labels, side)

    def within(reach: int) -> np.ndarray:
        shifts = range(-reach, reach + 1)
        found = []
        for down, right in ((i, j) for i in shifts for j in shifts if (i, j) != (0, 0)):
            other = labels + down * side + right
            inside = (column + right >= 0) & (column + right < side) & (other >= 0)
            pair = np.c_[labels, other, np.full(areas, down), np.full(areas, right)]
            found.append(pair[inside & (other < areas)])
        return np.vstack(found)

    near = within(1)
    edges = pd.DataFrame(near[near[:, 2] != -near[:, 3], :2], columns=["area", "neighbour"])
    eta = sigma * Graph(edges, pd.Index(labels)).leroux(kappa, rng)

    # The first period is a lag, and the last is the one to forecast.
    gamma = np.cumsum(rng.normal(0, step, periods + 2))
    gamma -= gamma[1:-1].mean()
    poverty, shops = rng.normal(size=(2, areas))
    population, posts = rng.lognormal(0, 0.4, areas), rng.normal(size=(periods + 2, areas))
    origin, destination, down, right = within(2).T
    pull = 20 * population[origin] * population[destination] / (down**2 + right**2)
    beta = {"Intercept": np.log(rate), "poverty": 0.3, "shops": -0.2}
    beta |= {"activity": activity, "np.log1p(flow_destination)": flow}
    static = np.log(rate * population) + 0.3 * poverty - 0.2 * shops + eta
    y, spill, flows = np.zeros((periods + 2, areas), dtype=int), np.zeros(areas), []
    for t in range(periods + 2):
        mean = np.exp(static + gamma[t] + (activity or 0) * posts[t - 1] + (flow or 0) * spill)
        mixed = rng.gamma(dispersion**-2, dispersion**2, areas) if dispersion else 1
        y[t] = rng.poisson(mean * mixed)
        if flow is not None:
            trips = rng.poisson(pull)
            matrix = sparse.csr_array((trips, (origin, destination)), (areas, areas))
            spill = np.log1p(flow_features(matrix, y[t])[:, 2])
            ends = {"origin": origin, "destination": destination}
            flows.append(pd.DataFrame({"period": t, **ends, "trips": trips}))

    first = int(activity is None and flow is None)
    when, where = np.mgrid[first : periods + 1, :areas].reshape(2, -1)
    data = {"area": where, "period": when, "events": y[when, where], "activity": posts[when, where]}
    data |= {"population": population[where], "poverty": poverty[where], "shops": shops[where]}
    beta = {name: value for name, value in beta.items() if value is not None}
    groups = {"posts": ["activity"] * (activity is not None)}
    groups |= {"taxi": ["flow_destination"] * (flow is not None)}
    outline = "POLYGON (({0} {1}, {2} {1}, {2} {3}, {0} {3}, {0} {1}))"
    shapes = [outline.format(*(1000 * np.r_[corner, corner + 1])) for corner in np.c_[column, row]]
    arguments = {
        "formula": f"events ~ {' + '.join(list(beta)[1:])}",
        "data": pd.DataFrame(data),
        "neighbours": edges,
        "exposure": "population",
        "family": "negative_binomial" if dispersion else "poisson",
        "trend": step > 0,
        "flows": pd.concat(flows[:-1], ignore_index=True) if flows else None,
        "lagged": groups["posts"],
        "groups": {name: terms for name, terms in groups.items() if terms},
        "geometry": pd.Series(shapes),
    }
    truth = {"beta": list(beta.values()), "sigma": sigma, "kappa": kappa}
    truth |= {"relative_risk": np.exp(eta), "next_rate": mean, "next_count": y[-1]}
    truth |= {"step": step, "gamma": gamma[1:-1]} if step and periods > 1 else {}
    return arguments, truth | ({"dispersion": dispersion} if dispersion else {})
