"""What is read off an adjacency matrix, in which rows receive and columns emit."""

import numpy as np
import pandas as pd

FIRM_MEASURES = ("incoming", "outgoing", "srr", "sre")
FDR = 0.1
_LARGEST = 100


def membership(groups: pd.Series) -> pd.DataFrame:
    """Firms by groups, as ones and zeros, with the groups in order of appearance."""
    codes, names = pd.factorize(groups)
    return pd.DataFrame(np.eye(len(names))[codes], groups.index, names)


def aggregate(
    adjacency: np.ndarray, groups: pd.Series, sizes: np.ndarray | None
) -> dict[str, tuple[list[str], np.ndarray]]:
    """Each measure's dimension and values, for matrices along the last two axes."""
    members = membership(groups).to_numpy()
    incoming, outgoing = (adjacency.sum(axis=axis, dtype=float) for axis in (-1, -2))
    found = {
        "total": ([], incoming.sum(axis=-1)),
        "group_incoming": (["group"], incoming @ members),
        "group_outgoing": (["group"], outgoing @ members),
        "incoming": (["firm"], incoming),
        "outgoing": (["firm"], outgoing),
    }
    if sizes is not None:
        found["srr"] = (["firm"], sizes * np.einsum("...ji,i->...j", adjacency, sizes))
        found["sre"] = (["firm"], sizes * np.einsum("...ij,i->...j", adjacency, sizes))
    return found


def ranks(values: np.ndarray) -> np.ndarray:
    """One for the largest along the last axis. Ties share their worst rank."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(-values, method="max", axis=-1), dtype=np.int32)


def display_threshold(adjacency: np.ndarray) -> float:
    """The paper's: the mean of the 100 largest weights."""
    weights = np.sort(adjacency[~np.eye(len(adjacency), dtype=bool)])
    return float(weights[-_LARGEST:].mean())


def discoveries(probability: np.ndarray, fdr: float) -> np.ndarray:
    """The largest set of likeliest edges whose mean chance of being absent is at most `fdr`.

    Edges of equal probability go in or out together, so the order of the firms does not matter.
    """
    levels, counts = np.unique(probability[probability > 0], return_counts=True)
    levels, counts = levels[::-1], counts[::-1]
    rates = np.cumsum((1 - levels) * counts) / np.cumsum(counts)
    return np.asarray(probability >= levels[rates <= fdr + 1e-12].min(initial=np.inf))


def spectral_clusters(present: pd.DataFrame, count: int) -> pd.Series:
    """Cluster the firms that emit to the same receivers (Shi and Malik, 2000), largest first."""
    from sklearn.cluster import KMeans

    clusters = pd.Series(pd.NA, present.columns, dtype="Int64", name="cluster")
    emitters = present.columns[present.any()].sort_values()
    if emitters.empty:
        return clusters
    links = present[emitters].sort_index().to_numpy(float)
    affinity = links.T @ links
    root = np.sqrt(affinity.sum(axis=1))[:, None]
    points = np.linalg.eigh(affinity / root / root.T)[1][:, -count:] / root
    points = (points / np.abs(points).max()).round(8)
    count = min(count, len(np.unique(points, axis=0)))
    labels = KMeans(count, n_init=10, random_state=0).fit_predict(points)
    order = np.argsort(-np.bincount(labels), kind="stable")
    clusters[emitters] = np.argsort(order)[labels] + 1
    return clusters
