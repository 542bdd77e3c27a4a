"""Features from other sources: flows between areas, venues, and time-stamped activity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ....datasets.errors import InputError, listing, quote, warn
from ....datasets.series import to_dates
from ....datasets.tables import Table, as_table, fixed_columns, get_column, numbers, require

FLOWS = ("flow_raw", "flow_source", "flow_destination")


def flow_table(flows: Table, period: str, columns: Mapping[str, str] | None) -> pd.DataFrame:
    """The user's flows under fixed names. Without a period they hold in every period."""
    table = as_table(flows, "flows")
    columns = {"period": period, **(columns or {})} if period in table else columns
    roles = ["origin", "destination", "trips"]
    found = fixed_columns(table, roles, ["period"], columns=columns, name="flows")
    trips = numbers(table, found["trips"])
    require(table[found["trips"]], trips >= 0, "must not be negative", "Correct the row")
    return pd.DataFrame({role: table[name] for role, name in found.items()}).assign(trips=trips)


def flow_matrices(flows: pd.DataFrame, areas: pd.Index, periods: pd.Index) -> list[Any]:
    """Trips from row to column in each period, without those that stay within an area."""
    ends = [areas.get_indexer(flows[name]) for name in ("origin", "destination")]
    for name, codes in zip(("origin", "destination"), ends, strict=True):
        require(flows[name], codes >= 0, "of flows must name an area of the data", "Remove the row")
    trips = flows["trips"].to_numpy() * (ends[0] != ends[1])

    def matrix(rows: Any) -> Any:
        return sparse.csr_array((trips[rows], (ends[0][rows], ends[1][rows])), (len(areas),) * 2)

    if "period" not in flows:
        return [matrix(slice(None))] * len(periods)
    when = periods.get_indexer(flows["period"])
    if (absent := periods[~np.isin(np.arange(len(periods)), when)]).size:
        raise InputError(
            f"flows has no rows for the periods {listing(absent, 5)}; its own look like "
            f"{quote(flows['period'].iloc[0])}. Add them, or leave those periods out of the data."
        )
    return [matrix(when == t) for t in range(len(periods))]


def flow_features(trips: Any, counts: np.ndarray) -> np.ndarray:
    """The columns `FLOWS`: other areas' counts, weighted by outflows or by shares of inflows."""

    def share(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)

    source = trips.T @ share(counts, trips.sum(axis=1))
    return np.column_stack([trips @ counts, source, share(trips.T @ counts, trips.sum(axis=0))])


def add_venues(
    data: Table, venues: Table, *, area: str = "area", category: str = "category"
) -> pd.DataFrame:
    """`data` with each area's count of venues in every category, and `<category>_share`.

    `venues` has a row for each venue. An area without any has counts and shares of zero.
    """
    table, points = as_table(data), as_table(venues, "venues")
    kinds = get_column(points, category)
    require(kinds, kinds.notna(), "must be complete", "Fill or remove the row")
    _match(get_column(points, area).isin(get_column(table, area)), "venues", "areas")
    counts = pd.crosstab(points[area].to_numpy(), kinds.astype("str").to_numpy())
    shares = counts.div(counts.sum(axis=1), axis=0).add_suffix("_share")
    return _joined(table, counts.join(shares).reindex(table[area], fill_value=0))


def add_activity(
    data: Table,
    events: Table,
    *,
    name: str = "activity",
    area: str = "area",
    period: str = "period",
    time: str = "time",
) -> pd.DataFrame:
    """`data` with each row's count of events, as `name` and `<name>_night` (22:00 to 06:00).

    `events` has a row for each event, such as a post, with its area, period and local time. List
    the new columns in `lagged`: they are known only once their period is over.
    """
    table, points = as_table(data), as_table(events, "events")
    clock = to_dates(get_column(points, time))
    require(clock, clock.notna(), "must be complete", "Fill or remove the row")
    cells, seen = (
        pd.MultiIndex.from_arrays([get_column(part, area), get_column(part, period)])
        for part in (table, points)
    )
    _match(seen.isin(cells), "events", "areas and periods")
    night = (~clock.dt.hour.between(6, 21)).to_numpy(dtype=int)
    counts = pd.DataFrame({name: 1, f"{name}_night": night}, seen).groupby(level=[0, 1]).sum()
    return _joined(table, counts.reindex(cells, fill_value=0))


def _match(found: Any, name: str, keys: str) -> None:
    if not found.any():
        raise InputError(f"No row of {name} matches the data's {keys}. Label both alike.")
    if not found.all():
        warn(f"{(~found).sum():,} rows of {name} lie outside the data's {keys}, and are left out.")


def _joined(table: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    if taken := [name for name in new if name in table]:
        raise InputError(f"data already has the columns {listing(taken)}. Rename or drop them.")
    return table.assign(**{name: column.to_numpy() for name, column in new.items()})
