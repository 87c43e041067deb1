"""Match large strata in blocks, so that the time grows only in proportion to the people."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from effmod._threads import in_threads
from effmod.data._types import Bools, Floats, Ints
from effmod.matching._calipers import has_partner
from effmod.matching._problem import Subjects
from effmod.matching._strata import Matched, Stratum

#: Smaller blocks would lose many subjects at their edges, and save no time.
FEWEST_IN_BLOCK = 100
# Past this many people, effmod's own matches are in blocks. `benchmarks.matching blocks` chose the
# size: smaller ones save little time, and larger ones give little closer sets.
_LARGE, _BLOCK_SIZE = 50_000, 1_000


def blocks_for(n_people: int) -> dict[str, Any]:
    """The matcher's argument, if any, that keeps a match of this many people quick."""
    return {"block_size": _BLOCK_SIZE} if n_people > _LARGE else {}


def match_in_blocks(
    match: Callable[[list[Stratum]], Matched],
    subjects: Subjects,
    strata: list[Stratum],
    logits: Floats,
    size: int,
) -> Matched:
    """Match within runs of the propensity score, and then those who are left across the runs.

    The second pass matters where the score is lumpy, as it is if whole sites were treated: a run
    may then hold one arm alone.
    """
    n, left = len(logits), np.ones(len(logits), bool)
    runs = in_threads(lambda stratum: _runs(stratum, logits, size), strata, n)
    treated, controls, exact = match([block for own in runs for block in own])
    left[treated] = left[controls] = False
    hands = in_threads(lambda stratum: _hands(subjects, stratum, left, logits, size), strata, n)
    more = match([block for own in hands for block in own])
    return np.append(treated, more[0]), np.append(controls, more[1]), exact and more[2]


def _runs(stratum: Stratum, logits: Floats, size: int) -> list[Stratum]:
    """Those that have both arms. They are of about one size, but no cut parts equal scores."""
    scores = np.sort(logits[np.concatenate(stratum)])
    if (count := math.ceil(len(scores) / size)) == 1:
        return [stratum]
    starts, parts = scores[np.arange(1, count) * len(scores) // count], []
    for arm in stratum:
        run = starts.searchsorted(logits[arm], "right").astype(np.min_scalar_type(count))
        ends = np.cumsum(np.bincount(run, minlength=count))
        parts.append(np.split(arm[run.argsort(kind="stable")], ends[:-1]))
    return [(a, b) for a, b in zip(*parts, strict=True) if len(a) and len(b)]


def _hands(
    subjects: Subjects, stratum: Stratum, left: Bools, logits: Floats, size: int
) -> list[Stratum]:
    """Those who are left, dealt in the order of their scores, so that each hand spans them all."""
    arms = [arm[left[arm]] for arm in stratum]
    for k in (0, 1):
        if subjects.has_calipers and all(map(len, arms)):
            arms[k] = arms[k][has_partner(subjects, arms[k], arms[1 - k])]
    # A hand has as many couples as a run in which half are treated.
    count = min(math.ceil(2 * math.sqrt(math.prod(map(len, arms))) / size), *map(len, arms))

    def dealt(arm: Ints) -> list[Ints]:
        ordered = arm[logits[arm].argsort(kind="stable")] if count > 1 else arm
        return [np.sort(ordered[hand::count]) for hand in range(count)]

    return list(zip(*map(dealt, arms), strict=True))
