"""From one expiry's table of quotes to undiscounted call prices, with every exclusion counted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ....datasets.errors import InputError, listing, quote, unknown, warn
from ....datasets.series import to_dates
from ....datasets.tables import fixed_columns, numbers, require, row

_PRICES = ("call", "call_bid", "call_ask", "put", "put_bid", "put_ask", "price", "bid", "ask")
_OPTIONAL = (*_PRICES, "type", "spot", "date", "expiry")
CROSSED, OUTSIDE = FAULTS = ("crossed", "outside arbitrage bounds")
_FEWEST_STRIKES = 8
_REMEDY = "Give forward= and discount="


def find_columns(table: pd.DataFrame, columns: Mapping[str, str] | None) -> dict[str, str]:
    for role in set(columns or ()) - {"strike", "close", *_OPTIONAL}:
        raise unknown("name in columns:", role, ("strike", "close", *_OPTIONAL))
    return fixed_columns(table, ["strike"], _OPTIONAL, columns=columns, name="quotes")


def constant(table: pd.DataFrame, names: Mapping[str, str], role: str) -> Any:
    """The one value in the column of spots, dates or expiries, if there is such a column."""
    if role not in names:
        return None
    column = table[names[role]]
    if role == "spot":
        column = pd.Series(numbers(table, names[role]), table.index, name=column.name)
        require(column, column > 0, "must be positive", "Correct the cell")
    else:
        column = to_dates(column)
    remedy = "Fit each quote date and expiry on its own"
    require(column, column == column.iloc[0], f"must hold one {role}", remedy)
    return column.tolist()[0]


@dataclass(frozen=True, eq=False)
class Chain:
    """The options that are fitted, and the market's forward and discount factor."""

    used: pd.DataFrame
    """`row`, `type`, `strike`, `bid`, `ask` and `mid`, as quoted, by rising strike."""
    excluded: pd.DataFrame
    """The same columns and a `reason`, for options that could not be used."""
    faults: pd.Series
    """The number of options with each of `FAULTS`."""
    spot: float
    forward: float
    discount: float
    forward_known: bool
    notes: list[str]

    @property
    def strikes(self) -> np.ndarray:
        return self.used["strike"].to_numpy()

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self.used["row"]).rename(None)

    @property
    def mids(self) -> np.ndarray:
        return self.used["mid"].to_numpy()

    @property
    def calls(self) -> np.ndarray:
        """Undiscounted call prices: puts are converted by parity."""
        return np.asarray(self.mids / self.discount + self._parity)

    def beyond(self, prices: np.ndarray) -> np.ndarray:
        """Which prices at expiry lie outside the fitted strikes."""
        return np.asarray((prices < self.strikes[0]) | (prices > self.strikes[-1]))

    @property
    def has_spreads(self) -> bool:
        return bool((self.used["ask"] > self.used["bid"]).any())

    @property
    def scales(self) -> np.ndarray:
        """Half-spreads, of at least half the narrowest; without any, 0.1% of the forward."""
        if not self.has_spreads:
            return np.full(len(self.used), 0.001 * self.forward)
        half = (self.used["ask"] - self.used["bid"]).to_numpy() / (2 * self.discount)
        return np.asarray(np.maximum(half, half[half > 0].min()))

    def as_quoted(self, calls: np.ndarray) -> np.ndarray:
        """Undiscounted call prices as the prices of the options in `used`."""
        return np.asarray(self.discount * (calls - self._parity))

    @property
    def _parity(self) -> np.ndarray:
        return np.where(self.used["type"] == "put", self.forward - self.strikes, 0)


def read_chain(
    table: pd.DataFrame,
    names: Mapping[str, str],
    spot: float,
    forward: float | None,
    discount: float | None,
    invalid: str,
) -> Chain:
    book = _options(table, names)
    strike, bid, ask = (book[name].to_numpy() for name in ("strike", "bid", "ask"))
    call, absent = (book["type"] == "call").to_numpy(), np.isnan(bid) | np.isnan(ask)
    reason = np.select([absent, bid > ask, bid == 0], ["missing", CROSSED, "no bid"], "")
    if not strike.min() < 2 * spot or not strike.max() > spot / 2:
        raise InputError(
            f"The strikes run from {strike.min():g} to {strike.max():g}, far from the spot of "
            f"{spot:g}. Give strikes, prices and the spot in the same units."
        )
    notes = []
    if call.any() and not call.all() and (forward is None or discount is None):
        clean = book[(reason == "") & (bid > 0)]
        forward, discount, note = _parity(clean, spot, forward, discount)
        notes.append(note)
    known, discount = forward is not None, discount or 1.0
    if forward is None and not call.all():
        raise InputError(f"Puts alone do not show the forward. {_REMEDY}.")
    forward = forward or spot / discount
    if not notes:
        source = "as given" if known else "taken as the spot over the discount factor"
        notes.append(f"The forward is {forward:.6g}, {source}; the discount factor {discount:g}.")

    # An unknown forward gives no lower bound but zero.
    least = known * discount * np.maximum(np.where(call, 1, -1) * (forward - strike), 0)
    most, slack = discount * np.where(call, forward, strike), 1e-9 * forward
    outside = (ask < least - slack) | (bid > most + slack) | (bid < 0)
    book["reason"] = np.where(outside & (reason == ""), OUTSIDE, reason)
    faulty = book["reason"].isin(FAULTS)
    if faulty.any():
        notes.append(_report_faults(book[faulty], table.index, invalid))
    usable = (book["reason"] == "") | ((book["reason"] == OUTSIDE) & (invalid == "keep"))
    if (blank := ~usable & ~faulty).any():
        notes.append(
            f"{blank.sum():,} options have a zero bid or a missing price, and are left out."
        )

    # In-the-money options serve only at strikes where the other type is not listed.
    outward = call == (strike >= forward)
    chosen = usable & (outward | ~np.isin(strike, strike[outward & ~absent]))
    book["row"] = table.index.to_flat_index()[book["row"]]
    used = book[chosen].drop(columns="reason").reset_index(drop=True)
    if (count := used["strike"].nunique()) < _FEWEST_STRIKES:
        raise InputError(
            f"quotes has usable prices at {count} strikes, and at least {_FEWEST_STRIKES} are "
            f"needed. {' '.join(notes)} Add strikes, or check the units of the prices."
        )
    _check_slopes(used)
    spare = (usable & ~chosen).sum()
    rest = f"; {spare:,} more are in the money, and serve only for parity" if spare else ""
    notes.append(f"{len(used):,} options at {count:,} strikes are fitted{rest}.")
    faults = book["reason"].value_counts().reindex(FAULTS, fill_value=0)
    excluded = book[~usable].reset_index(drop=True)
    return Chain(used, excluded, faults, spot, forward, discount, known, notes)


def _options(table: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """One row for each option, from either layout. A single price is its own bid and ask."""
    strike = numbers(table, names["strike"])
    require(table[names["strike"]], strike >= 0, "must not be negative", "Correct the cell")

    def side(kind: object, price: str, *ends: str) -> list[pd.DataFrame]:
        given = [end for end in ends if end in names]
        if len(given) == 1:
            raise InputError(f"quotes has {names[given[0]]!r} alone. Give both {listing(ends)}.")
        if not given and price not in names:
            return []
        bid, ask = (numbers(table, names[end], gaps=True) for end in given or [price, price])
        columns = {"row": np.arange(len(table)), "type": kind, "strike": strike}
        return [pd.DataFrame({**columns, "bid": bid, "ask": ask, "mid": (bid + ask) / 2})]

    sides = [s for k in ("call", "put") for s in side(k, k, f"{k}_bid", f"{k}_ask")]
    if not sides and "type" in names:
        column = table[names["type"]]
        words = {"c": "call", "call": "call", "p": "put", "put": "put"}
        kind = column.astype("str").str.strip().str.lower().map(words)
        require(column, kind.notna(), "must say call or put", "Correct the cell")
        sides = side(kind.to_numpy(), "price", "bid", "ask")
    if not sides:
        raise InputError(
            f"quotes has no prices among {listing(table.columns)}. Give 'call', 'put', or their "
            "'call_bid', 'call_ask', 'put_bid' and 'put_ask'; or else 'type' with 'price', or with "
            "'bid' and 'ask'. Map other names with columns={'call': 'your name'}."
        )
    return pd.concat(sides).sort_values(["strike", "type", "mid"]).reset_index(drop=True)


def _parity(
    book: pd.DataFrame, spot: float, forward: float | None, discount: float | None
) -> tuple[float, float, str]:
    """Regress call less put on the strike near the spot: the slope is −D, the intercept D·F."""
    near = book[np.abs(book["strike"] / spot - 1) <= 0.1]
    mids = (near[near["type"] == kind].groupby("strike")["mid"].mean() for kind in ("call", "put"))
    gaps = (next(mids) - next(mids)).dropna()
    if len(gaps) < 3:
        raise InputError(
            f"Put-call parity needs 3 strikes within 10% of the spot, {spot:g}, with a usable call "
            f"and put, but there are {len(gaps)}. Check the spot. Otherwise: {_REMEDY}."
        )
    strike, gap = gaps.index.to_numpy(), gaps.to_numpy()
    slope, intercept = stats.siegelslopes(gap, strike)
    miss = np.abs(gap - intercept - slope * strike)
    kept = miss <= max(10 * np.median(miss), (near["ask"] - near["bid"]).max(), 1e-4 * spot)
    strike, gap = strike[kept], gap[kept]
    if discount is None:
        lever = (strike.mean() if forward is None else forward) - strike
        discount = float(lever @ gap / (lever @ lever))
        if not 0.5 < discount < 1.05:
            raise InputError(
                f"Put-call parity gives a discount factor of {discount:.4g}. Check that calls and "
                f"puts are not swapped, and share the strikes' units. Otherwise: {_REMEDY}."
            )
    forward = forward or float(np.mean(strike + gap / discount))
    note = (
        f"Put-call parity at {kept.sum()} strikes gives a forward of {forward:.6g} and a discount "
        f"factor of {discount:.5g}."
    )
    if not kept.all():
        note += f" It ignores strikes far off the line: {listing(gaps.index[~kept], 5)}."
        warn(note)
    return forward, discount, note


def _report_faults(faulty: pd.DataFrame, index: pd.Index, invalid: str) -> str:
    counts = ", ".join(f"{n:,} {fault}" for fault, n in faulty["reason"].value_counts().items())
    first = faulty.iloc[0]
    message = (
        f"Faulty quotes: {counts}. The first is the {first['type']} in {row(index, first['row'])}, "
        f"at strike {first['strike']:g}, with bid {quote(first['bid'])} and ask "
        f"{quote(first['ask'])}."
    )
    if invalid == "raise":
        raise InputError(f'{message} Correct them, or pass invalid="drop".')
    if invalid == "drop":
        message += " They are left out, and listed in model.excluded()."
    else:
        message += " Crossed ones are left out, and the others are kept as noisy prices."
    if invalid == "drop" or (faulty["reason"] == CROSSED).any():
        warn(message)
    return message


def _check_slopes(used: pd.DataFrame) -> None:
    for kind, group in used.groupby("type"):
        wrong = 1 if kind == "call" else -1
        varies = min(group["strike"].nunique(), group["mid"].nunique()) >= 5
        if varies and wrong * group["mid"].corr(group["strike"], method="spearman") > 0.5:
            raise InputError(
                f"The {kind} prices {'rise' if wrong > 0 else 'fall'} with the strike, from "
                f"{group['mid'].iloc[0]:g} to {group['mid'].iloc[-1]:g}. Check that calls and puts "
                "are not swapped, and that these are prices, not volatilities."
            )
