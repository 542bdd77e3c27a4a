"""The thesis's two sets of monthly predictors, from market data and quarterly accounts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ....datasets import options
from ....datasets.errors import InputError, warn
from ....datasets.series import to_dates
from ....datasets.tables import Table, as_table, fixed_columns, numbers, require

_MARKET = ("price", "market_equity", "return", "index_return", "index_value")
_ACCOUNTS = ("net_income", "liabilities", "cash", "book_equity")
_KINDS = ("bankruptcy", "delisting", "default", "bailout")
_FLOORS = {"price": 0, "market_equity": 0, "index_value": 0, "return": -1, "index_return": -1}
_QUARTERS, _MONTHS = (0, 3, 6, 9), tuple(range(12))
_PUBLISHED_AFTER = 2
_STALE_AFTER = 12


def mta_features(
    market: Table,
    accounts: Table,
    daily: Table,
    failures: Table | None = None,
    *,
    winsorise_until: Any = None,
    bailouts: bool = False,
    accounts_scale: float = 1.0,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Campbell, Hilscher and Szilagyi's eight predictors (3.1 to 3.8), for each firm and month.

    Parameters
    ----------
    market
        Monthly: `firm`, `date`, `price`, `market_equity`, `return`, `index_return` and
        `index_value`, the market value of the index. Returns are simple, with 0.01 for 1%.
    accounts
        Quarterly: `firm`, `date` (the quarter's end), `net_income`, `liabilities`, `cash` and
        `book_equity`. They are used from two months after that date, for at most a year more.
    daily
        `firm`, `date` and `return`.
    failures
        `firm`, `date`, and optionally `kind`: "bankruptcy", "delisting", "default" or "bailout".
        Adds `failed`, for a firm's first failure falling in the next month, and removes its later
        rows. It is missing in the last month, unless some failure is dated later still.
    winsorise_until
        By default each month is winsorised at the 5% and 95% quantiles of the rows up to it. Give
        a date to fix the limits from the rows up to that; the last date gives the thesis's.
    bailouts
        Whether a bailout is a failure.
    accounts_scale
        Dollars in one unit of the accounts and of market values, such as 1e6. Prices are always
        in dollars.
    columns
        Your names for the columns above, such as `{"firm": "permno"}`.
    """
    panel = _Panel(market, accounts, daily, failures, bailouts, accounts_scale, columns)
    rows = panel.rows
    equity, book = rows["market_equity"], rows["book_equity"]
    assets = (equity + rows["liabilities"]).where(lambda total: total > 0)
    raw = {
        "NIMTA": rows["net_income"] / assets,
        "TLMTA": rows["liabilities"] / assets,
        "CASHMTA": rows["cash"] / assets,
        "EXRET": rows["excess"],
        "SIGMA": rows["sigma"],
        "RSIZE": np.log(equity / rows["index_value"]),
        "MB": equity / (0.9 * book.mask(book < 0, 1 / accounts_scale) + 0.1 * equity),
    }
    until = None if winsorise_until is None else _read_month(winsorise_until, rows["month"].min())
    table = pd.DataFrame({name: _winsorise(x, rows["month"], until) for name, x in raw.items()})
    means = table.groupby(rows["month"]).transform("mean")
    table = table.fillna(means[["CASHMTA", "SIGMA", "MB"]])
    for name, lags in (("NIMTA", _QUARTERS), ("EXRET", _MONTHS)):
        table[name] = panel.average(table[name], lags, fill=True)
    table["PRICE"] = np.log(rows["price"].clip(0.01, 15))
    return panel.finish(table.rename(columns={"NIMTA": "NIMTAAVG", "EXRET": "EXRETAVG"}))


def mme_features(
    market: Table,
    accounts: Table,
    daily: Table,
    failures: Table | None = None,
    *,
    bailouts: bool = False,
    accounts_scale: float = 1.0,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The thesis's eight predictors that all rise with risk (4.1 to 4.10): use `directions="+"`.

    The arguments are those of `mta_features`. Nothing is winsorised or filled, so a firm's first
    eleven months and other incomplete rows are dropped.
    """
    panel = _Panel(market, accounts, daily, failures, bailouts, accounts_scale, columns)
    rows = panel.rows
    equity, income, debt, cash, book = (rows[name] for name in ("market_equity", *_ACCOUNTS))
    profit = np.log(income.abs().mask(income == 0, 1e3 / accounts_scale) / equity)
    table = {
        "ANIMEAVG": panel.average(profit, _QUARTERS, fill=False),
        "TLME": np.log(debt.mask(debt <= 0, 1e3 / accounts_scale) / equity),
        "CASHME": np.log(cash.mask(cash <= 0, 1e7 / accounts_scale) / equity),
        "EXRETAVG": -panel.average(rows["excess"], _MONTHS, fill=False),
        "SIGMA": np.log(rows["sigma"]),
        "RSIZE": -np.log(equity / rows["index_value"]),
        "ABEME": np.log((book.abs() + equity * (book <= 0)) / equity),
        "PRICE": -np.log(rows["price"]),
    }
    return panel.finish(pd.DataFrame(table))


class _Panel:
    """Firm-months in date order, each with the accounts and volatility known at its end."""

    def __init__(
        self,
        market: Table,
        accounts: Table,
        daily: Table,
        failures: Table | None,
        bailouts: bool,
        accounts_scale: float,
        columns: Mapping[str, str] | None,
    ) -> None:
        options.number("accounts_scale", accounts_scale, 0)
        rows = _read(market, "market", _MARKET, columns)
        self._firms = pd.Index(rows["firm"].unique())
        rows = self._coded(rows, "market")
        self._first = None
        if failures is not None:
            listed = _read(failures, "failures", (), columns)
            if "kind" in listed and not options.flag("bailouts", bailouts):
                listed = listed[listed["kind"] != "bailout"]
            last = rows["month"].max()
            self._known_until = last if (listed["month"] > last).any() else last - 1
            self._first = self._coded(listed, "failures").groupby("firm")["month"].min()
            rows = rows[~(rows["month"] >= rows["firm"].map(self._first))]
        books = self._coded(_read(accounts, "accounts", _ACCOUNTS, columns), "accounts")
        books = books.drop(columns="date").assign(month=books["month"] + _PUBLISHED_AFTER)
        self.rows = rows = pd.merge_asof(rows, books, on="month", by="firm", tolerance=_STALE_AFTER)
        rows["excess"] = np.log1p(rows["return"]) - np.log1p(rows["index_return"])
        days = self._coded(_read(daily, "daily", ("return",), columns), "daily").dropna()
        parts = {"days": 1, "moves": days["return"] != 0, "squares": days["return"] ** 2}
        sums = pd.DataFrame(parts).groupby(_key(days)).sum()
        window = [sums.reindex(_key(rows) - lag, fill_value=0).to_numpy(float) for lag in range(3)]
        count, moves, squares = np.sum(window, axis=0).T
        rows["sigma"] = np.sqrt(252 * squares / np.where(moves >= 5, count - 1, np.nan))

    def _coded(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        codes = self._firms.get_indexer(table["firm"])
        if len(codes) and codes.max() < 0:
            raise InputError(f"No firm in {name} is in market. Use the same identifiers in both.")
        return table.assign(firm=codes)[codes >= 0].sort_values(["month", "firm"], kind="stable")

    def average(self, values: pd.Series, lags: Sequence[int], *, fill: bool) -> pd.Series:
        """A mean over lags whose weights halve each quarter (A.5, A.10).

        With `fill`, a missing lag takes the next older one, and then its month's mean; before the
        panel begins, the first month's mean. The current value is never filled.
        """
        key, months = _key(self.rows), self.rows["month"].to_numpy()
        known, means = values.set_axis(key), values.groupby(months).mean().dropna()
        total = np.zeros(len(key))
        for lag in lags:
            value = known.reindex(key - lag).to_numpy()
            if fill and lag and len(means):
                at = np.maximum(months - lag, np.minimum(means.index[0], months))
                for other in (known.reindex(key - lag - lags[1]), means.reindex(at)):
                    value = np.where(np.isnan(value), other.to_numpy(), value)
            total += 2 ** (-lag / 3) * value
        return pd.Series(total / sum(2 ** (-lag / 3) for lag in lags))

    def finish(self, features: pd.DataFrame) -> pd.DataFrame:
        rows, complete = self.rows, features.notna().all(axis=1)
        if not complete.any():
            gappy = features.isna().mean().idxmax()
            raise InputError(f"No firm-month is complete: {gappy} is missing most. Check its data.")
        table = pd.DataFrame({"firm": self._firms[rows["firm"]], "date": _month_end(rows["month"])})
        table = table.join(features)
        if self._first is not None:
            failed = rows["month"] + 1 == rows["firm"].map(self._first)
            table["failed"] = failed.astype(float).where(rows["month"] <= self._known_until)
            due = self._first.between(
                rows["month"][complete].min() + 1, self._known_until + 1
            ).sum()
            if lost := due - failed[complete].sum():
                warn(
                    f"{lost:,} of {due:,} failures have no complete row in the month before, so "
                    "they are lost, and probabilities may be too low. Fill those firms' last rows."
                )
        return table[complete].reset_index(drop=True)


def _read(
    data: Table, name: str, amounts: Sequence[str], columns: Mapping[str, str] | None
) -> pd.DataFrame:
    source = as_table(data, name)
    optional = ["kind"] if name == "failures" else []
    found = fixed_columns(source, ["firm", "date", *amounts], optional, columns=columns, name=name)
    firms, dates = source[found["firm"]], to_dates(source[found["date"]])
    for column in (firms, dates):
        require(column, column.notna(), f"of {name} must be complete", "Fill or remove the row")
    months = (12 * dates.dt.year + dates.dt.month - 1).to_numpy(np.int64)
    table = pd.DataFrame({"firm": firms.to_numpy(), "date": dates.array, "month": months})
    if amounts:
        step = "date" if name == "daily" else "month"
        rule = f"of {name} must hold each firm's {step} once"
        require(dates, ~table.duplicated(["firm", step]), rule, "Remove the duplicate")
    for role in amounts:
        table[role] = values = numbers(source, found[role], gaps=True)
        if role in _FLOORS:
            rule = f"of {name} must be above {_FLOORS[role]}"
            remedy = "Write 1% as 0.01" if "return" in role else "Correct it, or leave it missing"
            require(source[found[role]], ~(values <= _FLOORS[role]), rule, remedy)
    if "kind" in found:
        kinds = source[found["kind"]]
        require(kinds, kinds.isin(_KINDS), f"must be one of {', '.join(_KINDS)}", "Recode it")
        table["kind"] = kinds.to_numpy()
    return table


def _key(table: pd.DataFrame) -> np.ndarray:
    """One number for each firm and month, from which a lag can be subtracted."""
    return np.asarray(table["firm"].to_numpy() * 1_000_000 + table["month"].to_numpy())


def _month_end(months: pd.Series) -> np.ndarray:
    following = (months.to_numpy() + 1 - 12 * 1970).astype("datetime64[M]")
    return np.asarray(following - np.timedelta64(1, "D"), dtype="datetime64[us]")


def _read_month(date: Any, first: int) -> int:
    moment = to_dates(pd.Series([date], name="winsorise_until")).iloc[0]
    if not 12 * moment.year + moment.month - 1 >= first:
        raise InputError(f"winsorise_until={date!r} is before the first month. Give a later date.")
    return int(12 * moment.year + moment.month - 1)


def _winsorise(values: pd.Series, months: pd.Series, until: int | None) -> pd.Series:
    if until is not None:
        return values.clip(*values[months <= until].quantile([0.05, 0.95]))
    month_end = np.searchsorted(months, months, side="right") - 1
    low, high = (values.expanding().quantile(share).to_numpy()[month_end] for share in (0.05, 0.95))
    return values.clip(low, high)
