"""The user's tables, checked and put into one shape."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, listing, quote, unknown, warn
from ....datasets.series import as_dated, to_dates
from ....datasets.tables import as_table, fixed_columns, get_column, numbers, require

type Columns = Mapping[str, str] | None

ROLES = (
    "date", "underlying", "expiry", "strike", "type", "price", "bid", "ask", "iv", "spot",
    "moneyness", "maturity", "rho", "weight", "rate", "amount", "volatility",
)  # fmt: skip
_DECIMALS = "Divide it by 100"
_UNITS = {
    # A median above the limit shows that the column is in other units.
    "iv": (3, "a decimal, 0.2 for 20%", _DECIMALS),
    "volatility": (3, "a decimal, 0.2 for 20%", _DECIMALS),
    "rho": (2, "a decimal, 0.6 for 60%", _DECIMALS),
    "rate": (0.25, "a decimal, 0.02 for 2%", _DECIMALS),
    "moneyness": (3, "the strike over the forward, 1 at the money", _DECIMALS),
    "maturity": (15, "in years", "Divide days by 365"),
}
_POSITIVE = ("strike", "moneyness", "maturity", "volatility")
_MAY_BE_MISSING = ("price", "bid", "ask", "iv", "spot", "rho")


def kept(value: Any, name: str) -> Any:
    """A private copy of an argument: a number, numbers by name, or a table."""
    if isinstance(value, pd.Series) and value.index.inferred_type in ("string", "integer"):
        value = value.to_dict()
    if isinstance(value, Mapping) and all(np.isscalar(x) for x in value.values()):
        return {str(key): options.number(f"{name}[{key!r}]", x) for key, x in value.items()}
    return value if value is None or isinstance(value, Real) else as_table(value, name)


def _days(dates: pd.Series) -> np.ndarray:
    dates = to_dates(dates)
    require(dates, dates.notna(), "must hold a date in every row", "Fill or remove the row")
    index = pd.Index(dates)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    return np.asarray(index.normalize().as_unit("us"))


def _read(
    table: Any, name: str, required: list[str], optional: list[str], columns: Columns
) -> pd.DataFrame:
    """The columns that play these roles, each checked, under the roles' names."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a table with the columns {listing(required)}.")
    dated = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated and "date" not in map(str.casefold, table.columns):
        table = table.assign(date=table.index)
    # One mapping serves every table, so an entry applies only where its column is present.
    mapped = {role: ours for role, ours in (columns or {}).items() if ours in table.columns}
    read: dict[str, Any] = {}
    for role, ours in fixed_columns(table, required, optional, columns=mapped, name=name).items():
        column = get_column(table, ours)
        if role in ("date", "expiry"):
            read[role] = _days(column)
        elif role in ("underlying", "type"):
            require(column, column.notna(), "must be complete", "Fill or remove the row")
            read[role] = pd.Categorical(column).rename_categories(str).remove_unused_categories()
            if role == "type":
                words, codes = read[role].categories.str.strip().str.lower(), read[role].codes
                known = words.isin(["c", "call", "p", "put"])[codes]
                require(column, known, "must hold 'call' or 'put'", "Correct the cell")
                read[role] = words.isin(["c", "call"])[codes]
        else:
            read[role] = values = numbers(table, ours, gaps=role in _MAY_BE_MISSING)
            if role in _POSITIVE:
                require(column, values > 0, "must be positive", "Correct or remove the row")
            if role in ("weight", "amount"):
                require(column, values >= 0, "must not be negative", "Correct the cell")
            limit, unit, remedy = _UNITS.get(role, (np.inf, "", ""))
            if (typical := pd.Series(np.abs(values)).median()) > limit:
                raise InputError(
                    f"Column {ours!r} of {name} must be {unit}, but its median is {typical:g}. "
                    f"{remedy}."
                )
    return pd.DataFrame(read, index=table.index)


def _unique(table: pd.DataFrame, keys: list[str], name: str) -> pd.DataFrame:
    keys = [key for key in keys if key in table]
    if (twice := table.duplicated(keys)).any():
        raise InputError(
            f"{name} repeats the same {listing(keys)} in {twice.sum():,} rows, first in row "
            f"{quote(table.index[twice][0])}. Keep one row for each, such as the closing one."
        )
    return table


def check_mapping(tables: Iterable[Any], columns: Columns) -> None:
    frames = [table for table in tables if isinstance(table, pd.DataFrame)]
    names = dict.fromkeys(x for table in frames for x in (*table.columns, table.index.name) if x)
    for role, ours in (columns or {}).items():
        options.choice("key of columns:", role, ROLES)
        options.choice("column", ours, names)


def read_quotes(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Option quotes, or else a ready surface, which has the column `rho`."""
    found = _read(table.head(1), "quotes", [], ["rho", "strike"], columns)
    # Option files often carry the Greek of that name.
    if "rho" in found and "strike" not in found:
        keys = ["date", "moneyness", "maturity"]
        return _unique(_read(table, "quotes", [*keys, "rho"], [], columns), keys, "quotes")
    keys = ["date", "underlying", "expiry", "strike"]
    quotes = _read(table, "quotes", keys, ["type", "iv", "price", "bid", "ask", "spot"], columns)
    if "iv" not in quotes:
        if "price" not in quotes and not {"bid", "ask"} <= set(quotes):
            raise InputError(
                "quotes needs a column 'iv', or 'price', or both 'bid' and 'ask', but has only "
                f"{listing(table.columns)}. Rename one, or map it with columns={{'price': ...}}."
            )
        if "type" not in quotes:
            raise InputError("quotes holds prices, so it needs a column 'type': 'call' or 'put'.")
    return _unique(quotes, [*keys, "type"], "quotes")


def calendar(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A ready surface's days. In daily data, empty days fill any gap longer than a holiday."""
    steps = np.diff(dates) / np.timedelta64(1, "D")
    if steps.size and np.median(steps) == 1:
        for gap in np.flatnonzero(steps > 5):
            dates = dates.append(pd.bdate_range(dates[gap], dates[gap + 1]))
    return dates.unique().sort_values().rename("date")


def read_points(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    return _read(table, "data", ["maturity", "moneyness"], [], columns)


def read_closes(table: Any, columns: Columns) -> tuple[pd.DataFrame, list[str]]:
    """Daily closes with a column for each asset, and notes on their dates."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("prices must be a table with dates, and a column for each asset.")
    date = (columns or {}).get("date")
    table, notes = as_dated(table, date if date in table else None, name="prices", required=True)
    values = {column: numbers(table, column, gaps=True) for column in table}
    closes = pd.DataFrame(values, pd.DatetimeIndex(_days(table.index.to_series()), name="date"))
    step = closes.index.to_series().diff().median() / pd.Timedelta(days=1)
    if step != 1 or closes.index.has_duplicates:
        raise InputError(
            f"prices must hold one close for each trading day, but its usual step is {step:g} "
            "days. Pass daily closes."
        )
    for name, share in (closes < 0).mean().items():
        if share > 0.1:
            raise InputError(
                f"Column {name!r} of prices looks like returns: {share:.0%} of it is negative. "
                "Pass closing prices."
            )
    return closes, notes


def read_weights(given: Any, days: pd.DatetimeIndex, columns: Columns) -> pd.DataFrame:
    """The weights in force on each day, as given; missing before the first."""
    if isinstance(given, dict):
        table = pd.DataFrame(given, days[:1])
    elif "weight" in _read(given, "weights", [], ["weight"], columns):
        long = _read(given, "weights", ["underlying", "weight"], ["date"], columns)
        long = _unique(long, ["date", "underlying"], "weights").astype({"underlying": str})
        long["date"] = long.get("date", days[0])
        table = long.pivot_table("weight", "date", "underlying")
    else:
        dates = _unique(_read(given, "weights", ["date"], [], columns), ["date"], "weights")
        names = [x for x in given if x.casefold() != "date" and x != (columns or {}).get("date")]
        values = {name: numbers(given, name, gaps=True) for name in names}
        table = pd.DataFrame(values, pd.DatetimeIndex(dates["date"])).sort_index()
    for _, column in table.items():
        require(column, ~(column < 0), "of weights must not be negative", "Correct the weight")
    return table.fillna(0.0).reindex(days, method="ffill")


def basket(
    closes: pd.DataFrame, weights: pd.DataFrame, index: str | None, first: pd.Timestamp
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The closes of the index and then its members, weights that sum to one, and notes."""
    if index is None:
        if len(others := closes.columns.difference(weights.columns)) != 1:
            raise InputError(
                f"Say which column of prices is the index, as in index={closes.columns[0]!r}. "
                f"Those without a weight are: {listing(others) or 'none'}."
            )
        index = others[0]
    if index not in closes:
        raise unknown("index", index, closes.columns)
    if index in weights:
        raise InputError(f"The index {index!r} has a weight. Give weights to its members only.")
    members = [name for name in weights if name in closes]
    quoted = weights.loc[first:]
    if (thin := (quoted[members] > 0).sum(axis=1) < 2).any():
        raise InputError(
            f"On {quote(thin.idxmax())}, fewer than two members have both a weight and a column "
            f"in prices. Start the weights by the first quote, and match their names "
            f"({listing(weights.columns, 3)}) to those of prices ({listing(closes.columns, 3)})."
        )
    total, notes = quoted.sum(axis=1), []
    if off := int((np.abs(total - 1) > 1e-3).sum()):
        notes.append(
            f"The weights do not sum to one on {off:,} days (from {total.min():.4g} to "
            f"{total.max():.4g}), and were rescaled."
        )
    if absent := [name for name in weights if name not in closes]:
        share = (quoted[members].sum(axis=1) / total).min()
        notes.append(
            f"prices lacks {listing(absent, 5)}, so the basket holds as little as {share:.0%} of "
            "the weight. It was rescaled, and is not the index."
        )
    for note in notes:
        warn(note)
    # Closes from before the first weights serve only the segmented regression.
    weights = weights[members].bfill()
    return closes[[index, *members]], weights.div(weights.sum(axis=1), axis=0), notes


def read_rates(given: Any, first: pd.Timestamp, columns: Columns) -> pd.DataFrame:
    """Continuously compounded rates by date and maturity."""
    if isinstance(given, Real):
        if not abs(float(given)) <= _UNITS["rate"][0]:
            raise InputError(f"rates must be a decimal, 0.02 for 2%, not {given}. {_DECIMALS}.")
        return pd.DataFrame({"date": [first], "maturity": 1.0, "rate": float(given)})
    rates = _read(given, "rates", ["rate"], ["date", "maturity"], columns)
    rates = rates.assign(date=rates.get("date", first), maturity=rates.get("maturity", 1.0))
    if rates["date"].min() > first:
        raise InputError(
            f"rates starts on {quote(rates['date'].min())}, after the first quote on "
            f"{quote(first)}. Add earlier rates, or drop the earlier quotes."
        )
    return _unique(rates, ["date", "maturity"], "rates").sort_values(["date", "maturity"])


def read_dividends(
    given: Any, assets: pd.Index, columns: Columns
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each asset's continuous yield; and cash dividends, by asset's position and ex-date."""
    yields = np.zeros(len(assets))
    cash = pd.DataFrame({"asset": 0, "date": pd.DatetimeIndex([]), "amount": 0.0})
    if isinstance(given, dict):
        for name, value in given.items():
            position = assets.get_loc(options.choice("asset of dividends:", name, assets))
            yields[position] = options.number(f"dividends[{name!r}]", value, 0, 0.25, closed=True)
    elif given is not None:
        cash = _known(
            _read(given, "dividends", ["date", "underlying", "amount"], [], columns),
            assets,
            "dividends",
        )
    return yields, cash.sort_values(["asset", "date"])


def read_swaps(given: Any, assets: pd.Index, columns: Columns) -> pd.DataFrame:
    keys = ["date", "underlying", "maturity"]
    swaps = _unique(_read(given, "swaps", [*keys, "volatility"], [], columns), keys, "swaps")
    return _known(swaps, assets, "swaps")


def positions(names: pd.Series, assets: pd.Index) -> np.ndarray:
    """Where each row's underlying stands among the assets, or -1."""
    return np.asarray(assets.get_indexer(names.cat.categories)[names.cat.codes])


def _known(table: pd.DataFrame, assets: pd.Index, name: str) -> pd.DataFrame:
    table = table.assign(asset=positions(table["underlying"], assets))
    if (strange := table["asset"] < 0).any():
        warn(
            f"{strange.sum():,} rows of {name} are for assets outside the basket, and are not "
            f"used: {listing(table['underlying'][strange].unique(), 5)}."
        )
    return table[~strange]
