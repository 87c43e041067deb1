"""Notice when subgroups are tested on the outcomes that chose them.

Subgroup columns travel as plain arrays, which cannot say where they came from. So a tree leaves
digests of its recent outputs here, beside digests of the outcomes it was grown on.
"""

import hashlib
import warnings
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from effmod.data._errors import HonestyWarning
from effmod.data._sets import MatchedSets

# The two halves of one split are also a common pair of planned subgroups; three leaves are not.
_FEWEST_TELLING_COLUMNS = 4
DISHONEST = (
    "These subgroups were discovered on the same outcomes that now test them, so the p-value "
    "is too small and must not be reported. Give an unfitted discoverer to SubgroupDiscovery, "
    "which discovers on one part of the sets and tests on the rest, or test on new data."
)


class _Output(NamedTuple):
    outcomes: tuple[bytes, ...]
    columns: frozenset[bytes]


_RECENT: deque[_Output] = deque(maxlen=64)


def fingerprint(sets: MatchedSets) -> bytes:
    """A digest of the sets' differences, the same in both forms of the data."""
    return _digest(sets.differences() + 0.0)  # adding 0 turns -0.0 into 0.0


def record_output(outcomes: tuple[bytes, ...], members: Any) -> None:
    """Remember subgroup columns that were chosen by the outcomes with these fingerprints."""
    if outcomes and members.size:
        _RECENT.append(_Output(outcomes, _column_digests(members)))


def record_planned(members: Any) -> None:
    """Clear columns that were made without outcomes, even if a tree has found them too."""
    if _RECENT:
        planned = _column_digests(members)
        kept = [output for output in list(_RECENT) if not planned <= output.columns]
        _RECENT.clear()
        _RECENT.extend(kept)


def was_seen(sets: MatchedSets, X: Any) -> bool:
    """Whether the subgroup columns X came from a tree grown on the outcomes in `sets`."""
    if not _RECENT:
        return False
    outcomes = fingerprint(sets)
    suspects = [output.columns for output in list(_RECENT) if outcomes in output.outcomes]
    tested = _column_digests(X) if suspects else frozenset()
    return bool(tested) and any(
        tested <= found or (found <= tested and len(found) >= _FEWEST_TELLING_COLUMNS)
        for found in suspects
    )


def marked_dishonest(sets: MatchedSets) -> MatchedSets:
    """Warn that a test of these sets is not valid, and add a note so that reports say so too."""
    warnings.warn(DISHONEST, HonestyWarning, stacklevel=3)
    return replace(sets, notes=(DISHONEST, *sets.notes))


def _column_digests(X: Any) -> frozenset[bytes]:
    columns = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
    return frozenset(_digest(np.packbits(column == 1)) for column in np.atleast_2d(columns.T))


def _digest(array: Any) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(array).data, digest_size=16).digest()
