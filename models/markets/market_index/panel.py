"""Prices, capitalisations and volumes as aligned arrays, with a count of what is wrong in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from ....datasets.errors import InputError, listing, quote
from ....datasets.series import as_dated, find_dates
from ....datasets.sizes import check_size
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require

FIELDS = ("prices", "market_cap", "volume")
STALE_RUN = 5
"""A price is stale once it has repeated on this many days running."""
_JUMP = 10


@dataclass(frozen=True, eq=False)
class Panel:
    """Tables of dates by assets, as the user gave them: blanks and zeros are both unquoted."""

    tables: dict[str, pd.DataFrame]

    @property
    def dates(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.tables["prices"].index)

    @property
    def assets(self) -> pd.Index:
        return self.tables["prices"].columns

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """The dates on the local calendar, without times."""
        return self.dates.tz_localize(None).normalize()

    def __getitem__(self, field: str) -> np.ndarray:
        return self.tables[field].to_numpy()

    @cached_property
    def carried(self) -> np.ndarray:
        """Each asset's last quoted price."""
        price = np.array(self["prices"], order="C")
        price[price == 0] = np.nan
        for before, today in pairwise(price):
            np.copyto(today, before, where=np.isnan(today))
        return price

    @cached_property
    def repeated(self) -> np.ndarray:
        """Where a quoted price is stale."""
        stale, run = np.zeros(self.carried.shape, bool), np.zeros(len(self.assets), int)
        for t in range(1, len(stale)):
            run = np.where(self.carried[t] == self.carried[t - 1], run + 1, 0)
            stale[t] = run >= STALE_RUN
        return stale & (self["prices"] > 0)

    @cached_property
    def quality(self) -> pd.DataFrame:
        quoted, carried = self["prices"] > 0, self.carried
        first, last = quoted.argmax(axis=0), len(quoted) - 1 - quoted[::-1].argmax(axis=0)
        rows, ever = np.arange(len(quoted))[:, None], quoted.any(axis=0)
        jumps = np.zeros(len(self.assets), int)
        for before, today in pairwise(carried):
            jumps += (today > _JUMP * before) | (before > _JUMP * today)
        blank = np.isnan(self["prices"]) & (rows > first) & (rows < last) & ever
        columns = {
            "first": self.dates[first].where(ever),
            "last": self.dates[last].where(ever),
            "missing_prices": blank.sum(axis=0),
            "zero_prices": (self["prices"] == 0).sum(axis=0),
            "stale_prices": self.repeated.sum(axis=0),
            "tenfold_moves": jumps,
        }
        for field in FIELDS[1:]:
            if field in self.tables:
                columns[f"no_{field}"] = (quoted & ~(self[field] > 0)).sum(axis=0)
        return pd.DataFrame(columns, index=self.assets.rename("asset"))

    def faults(self) -> str:
        """The totals of `quality` in words, or nothing if the tables are clean."""
        meanings = {
            "missing_prices": "missing prices (carried forward)",
            "zero_prices": "zero prices (treated as missing)",
            "stale_prices": f"stale prices (unchanged for {STALE_RUN} days or more; kept)",
            "tenfold_moves": "tenfold moves in a day (kept)",
            "no_market_cap": "prices without a market cap",
            "no_volume": "prices without a volume",
        }
        counts = self.quality.drop(columns=["first", "last"])
        found = [
            f"{meanings[str(name)]}: {count.sum():,}, most in {quote(count.idxmax())}"
            for name, count in counts.items()
            if count.any()
        ]
        if (never := self.assets[self.quality["first"].isna()]).size:
            found.append(f"assets never priced: {listing(never, 3)}")
        return "; ".join(found)

    def extended(self, new: "Panel") -> "Panel":
        """This panel followed by a later one, which may hold other assets and fewer fields."""
        if str(new.dates.tz) != str(self.dates.tz):
            raise InputError(
                f"The new dates have the time zone {new.dates.tz}, and the model's have "
                f"{self.dates.tz}. Convert them."
            )
        if new.days[0] <= self.days[-1]:
            raise InputError(
                f"The new prices start on {quote(new.days[0])}, but the index already runs to "
                f"{quote(self.days[-1])}. Pass only later dates; levels() has the earlier ones."
            )
        dates, assets = self.dates.append(new.dates), self.assets.union(new.assets, sort=False)
        tables = {}
        for field, old in self.tables.items():
            joined = pd.concat([old, new.tables[field]]) if field in new.tables else old
            tables[field] = _frame(joined.reindex(index=dates, columns=assets))
        return Panel(tables)


def read_panel(
    given: Mapping[str, Table | None], date: str | None, columns: Mapping[str, str] | None
) -> tuple[Panel, list[str]]:
    """From wide tables, or from one long table given as `prices`."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map names to your own, not be {quote(columns)}.")
    tables: dict[str, pd.DataFrame] = {}
    notes: list[str] = []
    for field in FIELDS:
        if field != "prices" and given[field] is None:
            continue
        table = as_table(given[field], field)
        if given["market_cap"] is None and field == "prices" and _is_long(table, date, columns):
            if given["volume"] is not None:
                raise InputError("With one long table, give the volume as a column of it.")
            tables, date = _widen(table, date, columns), None
            tables["prices"], notes = as_dated(tables["prices"], name="prices")
            break
        if isinstance(table.index, pd.PeriodIndex):
            table = table.to_timestamp()
        if field == "prices":
            table, notes = as_dated(table, date, name=field, required=True)
        else:
            table = _aligned(table, tables["prices"], field, date)
        tables[field] = _checked(table, field)
    panel = Panel(tables)
    if (twice := panel.days[panel.days.duplicated()]).size:
        raise InputError(f"prices has several rows on {quote(twice[0])}. Keep each day's close.")
    return panel, notes


def _frame(table: pd.DataFrame) -> pd.DataFrame:
    """The table in one block, so that reading it as an array copies nothing."""
    return pd.DataFrame(table.to_numpy(dtype=float), table.index, table.columns, copy=False)


def _checked(table: pd.DataFrame, field: str) -> pd.DataFrame:
    if table.columns.empty:
        raise InputError(f"{field} has dates but no assets. Give it one column for each asset.")
    for name in table.columns[[dtype.kind not in "fiu" for dtype in table.dtypes]]:
        table[name] = numbers(table, name, gaps=True)
    table = _frame(table)
    values = table.to_numpy()
    for name in table.columns[((values < 0) | np.isinf(values)).any(axis=0)][:1]:
        valid = ~((table[name] < 0) | np.isinf(table[name]))
        remedy = "Give levels, not returns, and leave unknown values blank"
        require(table[name], valid, f"of {field} must be finite and not negative", remedy)
    return table


def _aligned(
    table: pd.DataFrame, price: pd.DataFrame, field: str, date: str | None
) -> pd.DataFrame:
    dates = find_dates(table, date, name=field)
    if dates is None:
        raise InputError(f"{field} needs dates: give it a date index or a column named 'date'.")
    require(dates, ~dates.duplicated(), f"of {field} must hold no duplicate dates", "Keep one row")
    table = table.drop(columns=dates.name, errors="ignore").set_axis(pd.Index(dates.array))
    for what, ours, theirs in zip(("dates", "assets"), table.axes, price.axes, strict=True):
        for odd, has, lacks in (
            (theirs[~theirs.isin(ours)], "prices", field),
            (ours[~ours.isin(theirs)], field, "prices"),
        ):
            if odd.size:
                raise InputError(
                    f"{has} has {what} that {lacks} lacks: {listing(odd, 3)}. Give the tables the "
                    f"same {what}, with blanks where a value is unknown."
                )
    return table.reindex(index=price.index, columns=price.columns)


def _is_long(table: pd.DataFrame, date: str | None, columns: Mapping[str, str] | None) -> bool:
    if columns or {"asset", "price"} & set(table.columns.str.casefold()):
        return True
    dates = find_dates(table, date, name="prices")
    return dates is not None and dates.duplicated().mean() >= 0.5


def _widen(
    table: pd.DataFrame, date: str | None, columns: Mapping[str, str] | None
) -> dict[str, pd.DataFrame]:
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    found = fixed_columns(table, ["asset", "price"], FIELDS[1:], columns=columns, name="The table")
    dates, names = find_dates(table, date, name="The table"), table[found.pop("asset")]
    if dates is None:
        raise InputError("The table needs dates: give it a column named 'date', or pass date=.")
    for column in (dates, names):
        require(column, column.notna(), "must be complete", "Fill or remove the row")
    (row, index), (place, assets) = (pd.factorize(x, sort=True) for x in (dates, names))
    found["prices"] = found.pop("price")
    size = 8 * len(index) * len(assets) * len(found)
    check_size("design_bytes", size, "The tables of dates by assets", "Use a shorter history")
    again = pd.Index(row * len(assets) + place).duplicated()
    require(names, ~again, "must name an asset once a date", "Keep one row for each asset and date")
    tables = {}
    for field, name in found.items():
        values, wide = numbers(table, name, gaps=True), np.full((len(index), len(assets)), np.nan)
        require(table[name], ~(values < 0), "must not be negative", "Leave unknown values blank")
        wide[row, place] = values
        tables[field] = pd.DataFrame(wide, index.rename("date"), list(map(str, assets)), copy=False)
    return {field: tables[field] for field in FIELDS if field in tables}
