"""From the arguments and the outcomes to an effect measure."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from effmod.data._errors import InputError, check_choice
from effmod.data._sets import MAX_OUTCOME, MatchedSets
from effmod.data._types import Floats
from effmod.inference.effects._couples import HazardRatio, OddsRatio
from effmod.inference.effects._difference import Difference
from effmod.inference.effects._events import looks_binary
from effmod.inference.effects._measure import Measure
from effmod.inference.effects._ratio import Ratio
from effmod.inference.effects._restricted_mean import RestrictedMean
from effmod.inference.effects._shift import HUBER, Shift

EFFECTS = ("auto", "shift", "difference", "ratio", "odds_ratio", "hazard_ratio", "restricted_mean")
# A shift has no meaning once this share of the distances within sets are 0, as with many zeros, or
# this share are any one value. Fewer ties than _FEWEST_TIES are no pile, however small the study.
_ZEROS, _TIED, _FEWEST_TIES = 0.06, 0.1, 10
_MOST_MEMBERS = 6


@dataclass(frozen=True)
class Choice:
    """What the user asked for."""

    effect: str = "auto"
    #: A name, or the Shift that M-scores stand for.
    scores: Any = "auto"
    horizon: Any = None
    no_effect: bool = False
    #: Whether a 0/1 outcome gets the paper's test, which has no score for each set.
    published: bool = True

    def __post_init__(self) -> None:
        check_choice("effect", self.effect, EFFECTS)
        if self.names_scores and self.effect not in ("auto", "shift"):
            raise InputError(
                f"scores belong to effect='shift', and effect={self.effect!r} has its own. "
                "Leave out one of the two."
            )
        if self.effect == "restricted_mean":
            if isinstance(self.horizon, bool) or not (
                isinstance(self.horizon, Real) and 0 < float(self.horizon) < np.inf
            ):
                raise InputError(
                    "effect='restricted_mean' needs a horizon: the time, above 0, up to which "
                    f"survival is averaged; got {self.horizon!r}."
                )
        elif self.horizon is not None:
            raise InputError("A horizon needs effect='restricted_mean'. Give both, or neither.")

    @property
    def names_scores(self) -> bool:
        return not (isinstance(self.scores, str) and self.scores == "auto")

    def measure(self, sets: MatchedSets, adjusted: bool) -> Measure:
        """The measure for these sets; `adjusted` says that they have, or will get, a baseline."""
        effect = self._automatic(sets, adjusted) if self.effect == "auto" else self.effect
        censored = effect in ("hazard_ratio", "restricted_mean")
        if censored and sets.events is None:
            raise InputError(
                f"effect={effect!r} needs event, which says whose time ended in the event "
                "(in Python, fit(X, time, event=...))."
            )
        if sets.events is not None and not censored:
            raise InputError(
                "With event, the outcome is a censored time, which only effect='hazard_ratio' and "
                "effect='restricted_mean' allow for. Choose one of them, and leave out scores."
            )
        if (effect != "shift" or not self.published) and 0 < np.abs(
            sets.values
        ).max() < 1 / MAX_OUTCOME:
            raise InputError(f"Outcomes are below {1 / MAX_OUTCOME:g} in size. Use a smaller unit.")
        if effect == "shift":
            return self._shift(sets)
        if effect == "restricted_mean":
            return RestrictedMean.up_to(float(self.horizon), sets)
        kinds: dict[str, Any] = {
            kind.effect: kind for kind in (Difference, Ratio, OddsRatio, HazardRatio)
        }
        return kinds[effect].of(sets)

    def _shift(self, sets: MatchedSets) -> Shift:
        if self.published:
            return self.scores if isinstance(self.scores, Shift) else Shift.of(self.scores, sets)
        if looks_binary(sets):
            raise InputError(
                "An outcome with two values has no typical shift. Use effect='difference'."
            )
        return HUBER

    def _automatic(self, sets: MatchedSets, adjusted: bool) -> str:
        if self.names_scores:
            return "shift"
        if sets.events is not None:
            return "hazard_ratio"
        if looks_binary(sets):
            return "shift" if self.published and not adjusted else "difference"
        # A baseline would break the ties by its own errors, which ranks take for an effect.
        if self.no_effect and not adjusted:
            return "shift"
        return "difference" if heavily_tied(sets) else "shift"


def heavily_tied(sets: MatchedSets) -> bool:
    """Whether the outcomes are counts, a short scale or full of zeros, whoever was treated."""
    distances = np.sort(_distances(sets))
    n = len(distances)
    # Decimals that are equal as typed are ties, and one wild value must not tie the others.
    tolerance = 1e-9 * float(distances[int(0.95 * n)])
    zeros, run = (max(math.ceil(share * n), _FEWEST_TIES) for share in (_ZEROS, _TIED))
    if run > n or distances[-1] - distances[0] <= tolerance:
        return False
    piled = distances[run - 1 :] - distances[: n - run + 1] <= tolerance
    return bool(distances[zeros - 1] <= tolerance or piled.any())


def _distances(sets: MatchedSets) -> Floats:
    """Between every two members of a set; of a large set, between a few evenly spaced ones."""
    if sets.all_pairs:
        return np.abs(sets.differences())
    found = []
    for _, members in sets.by_size():
        count = min(len(members), _MOST_MEMBERS)
        chosen = np.sort(sets.values[members], axis=0)[
            np.linspace(0, len(members) - 1, count).astype(int)
        ]
        lower, higher = np.triu_indices(count, 1)
        found.append((chosen[higher] - chosen[lower]).ravel())
    return np.concatenate(found)
