"""Dates as they are written."""

import pandas as pd

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
_TIME = r"(,?[ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?(?i:[ap]m))?( ?(Z|UTC|[-+]\d\d:?\d\d))?)?"
_YEAR_FIRST = rf"(\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|(1[6-9]|2[01])\d\d-(0[1-9]|1[0-2]))"
_NUMERIC = r"(\d{1,2}[-/]\d{1,2}[-/](\d{4}|\d\d)|\d{1,2}\.\d{1,2}\.\d{4}|\d\d\.\d\d\.\d\d)"
_NAMED = rf"(\d{{1,2}}\.?[- ]?{_MONTH}[- ]?(\d{{4}}|\d\d)|{_MONTH}[- ](\d{{1,2}},? )?\d{{4}})"
_SHORT_YEAR = rf"\d{{1,2}}([-/.]\d{{1,2}}[-/.]|[-/. ]?{_MONTH}[- ]?)\d\d($| )"
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def look_like(cells: pd.Series) -> pd.Series:
    return cells.str.fullmatch(f"{_YEAR_FIRST}|({_NUMERIC}|{_NAMED}){_TIME}")


def have_short_years(cells: pd.Series) -> bool:
    return bool(cells.str.match(_SHORT_YEAR).any())


def readings(cells: pd.Series) -> dict[bool | None, pd.Series]:
    """The dates under each value of `dayfirst`, or under None where it plays no part.

    A cell that is no date under a reading is NaT there.
    """
    if not cells.str.fullmatch(_NUMERIC + _TIME).any():
        style = "ISO8601" if cells.str.fullmatch(r"\d{4}-\d\d[^A-SU-Ya-z]*").all() else "mixed"
        return {None: _parse(cells, style)}
    cells = cells.str.replace(r"^(\d+)[-.](\d+)[-.]", r"\1/\2/", regex=True)
    cells = cells.str.replace(r",? ", " ", regex=True)
    found: dict[bool | None, pd.Series] = {}
    for dayfirst, order in ((True, "%d/%m/"), (False, "%m/%d/")):
        dates = pd.Series(pd.NaT, index=cells.index, dtype="datetime64[us]")
        for style in (order + year + time for year in ("%Y", "%y") for time in _TIMES):
            if dates.hasnans:
                dates = dates.fillna(_parse(cells[dates.isna()], style))
        found[dayfirst] = dates
    return found


def _parse(cells: pd.Series, style: str) -> pd.Series:
    zoned = cells.str.contains(r":.*(?:Z|UTC|[-+]\d\d:?\d\d)$")
    if zoned.any():  # A time without its zone cannot join the others.
        cells = cells.where(zoned)
    several = cells[zoned].str.replace(r".*?([-+][\d:]+|Z|UTC)$", r"\1", regex=True).nunique() > 1
    return pd.to_datetime(cells, format=style, errors="coerce", utc=several)
