"""The error and the warnings that users can catch or filter."""

from collections.abc import Iterable
from itertools import islice


class InputError(ValueError):
    """The data or a setting cannot be used as given; the message says what to do."""


class EffmodWarning(UserWarning):
    """Base class of effmod's warnings."""


class SmallSubgroupWarning(EffmodWarning):
    """A subgroup has too few informative sets for a good normal approximation."""


class HonestyWarning(EffmodWarning):
    """Subgroups are being tested on the outcomes that chose them."""


def some(items: Iterable[object], limit: int = 5) -> str:
    """List the first few items for a message."""
    shown = [repr(str(item)) for item in islice(items, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def counted(n: int, noun: str) -> str:
    """Write '1 set' or '1,200 sets'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {choices}; got {value!r}.")
