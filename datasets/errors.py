"""Every error and warning that riskzoo raises on purpose."""

import functools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path


class RiskzooError(Exception):
    """The base of riskzoo's errors. The message names the cause and the remedy."""


class InputError(RiskzooError, ValueError):
    """A table, file or option cannot be used as given."""


class LimitError(InputError):
    """The work would pass one of `riskzoo.limits`."""


class NotApplicableError(RiskzooError):
    """The member has no meaning for this method."""


class StorageError(RiskzooError):
    """A fit or checkpoint cannot be written or read."""


class DataWarning(UserWarning):
    """The data can be used, but something about it needs a look."""


class FitWarning(UserWarning):
    """A fit failed its diagnostics, or a job lost some of its results."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather riskzoo's warnings instead of showing them. Unlike `catch_warnings`, thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep inside the package the cause was found."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    root = Path(__file__).parents[1]
    ours = [str(root / layer) for layer in ("app", "datasets", "inference", "models")]
    inside = (*ours, functools.__file__.removesuffix(".py"))
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=inside)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values, and count the rest."""
    shown = [quote(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def quote(value: object) -> str:
    """A value as a user would write it: text in quotes, dates and numbers bare."""
    return repr(str(value)) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def unknown(what: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    valid = list(valid)
    by_text = {str(choice).casefold(): choice for choice in valid}
    near = get_close_matches(str(name).casefold(), by_text, n=1)
    hint = f" Did you mean {quote(by_text[near[0]])}?" if near else ""
    choices = f"Choose from {listing(valid, 20)}." if valid else "There are none to choose from."
    return InputError(f"Unknown {what} {quote(name)}.{hint} {choices}")
