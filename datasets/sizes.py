"""Size limits, so that oversized work is refused at once rather than exhausting memory."""

from collections.abc import Iterator
from dataclasses import dataclass

from .errors import LimitError


@dataclass(slots=True)
class Limits:
    """Sizes in bytes. Assign to change one: `riskzoo.limits.design_bytes = 16e9`."""

    file_bytes: float = 2e9
    """A table's file, or its contents once unpacked."""
    design_bytes: float = 4e9
    """A design matrix: rows × columns × 8."""
    draw_bytes: float = 4e9
    """The draws that one fit stores."""
    pointwise_bytes: float = 4e8
    """The draws × rows array that `loo()` keeps. Past it, LOO works in chunks and keeps none."""


limits = Limits()


def check_size(limit: str, size: float, what: str, remedy: str) -> None:
    """Refuse `what`, estimated at `size` bytes, if it passes the limit of that name."""
    allowed = getattr(limits, limit)
    if size > allowed:
        raise LimitError(
            f"{what} would take about {_bytes(size)}, past the limit of {_bytes(allowed)}. "
            f"{remedy}, or raise riskzoo.limits.{limit}."
        )


def _bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover `count` items, `size` at a time, and at least one at a time."""
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, count, size))
