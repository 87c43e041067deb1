"""What the search at the root says of each covariate: its p-values, and its effect by part."""

import copy
import math
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from effmod._progress import progress
from effmod._threads import in_threads
from effmod.data._types import Bools
from effmod.discovery._search import Candidate, Candidates, has_many_levels
from effmod.inference._estimates import Contrast, SubgroupEstimate, two_sided
from effmod.inference._statistic import GREATER, LESS
from effmod.inference.normal._sign_flips import joint_pvalue

#: A level with fewer sets has all but endless limits at a simultaneous critical value.
FEWEST_SETS = 30


def covariate_pvalues(root: Candidates, gamma: float, floor: float = 0.0) -> pd.DataFrame:
    """For each covariate that was searched, its `pvalue` and `adjusted_pvalue`, clearest first.

    The first allows for its own cuts and trend. The second is the single-step adjustment for the
    whole search, and is at least `floor`, and the p-value of any check by a new match.

    References
    ----------
    Westfall and Young, "Resampling-Based Multiple Testing".
    """
    rows, root = {}, root.searched[0] if root.searched else root
    for cut in progress(root.cuts, "Testing covariates", unit="covariate"):
        own = [one for one in root.found if one.name == cut.name and one.kind != "omnibus"]
        own = [root.under_bias(one, gamma) for one in own]
        tails = [one.log_tail for one in own]
        if has_many_levels(cut.binned, cut.counts):
            # The bound for the best partition of many levels is that of their chi-square, which
            # is always the larger statistic. So the chi-square may take its place.
            log_p = _log_tail_between_levels(root, own, gamma)
            if not root.trends:
                tails[0] = min(tails[0], log_p - math.log(cut.distribution.weight))
            pvalue = math.exp(log_p)
        else:
            pvalue = _own_pvalue(root, own)
        adjusted = min(
            max(one.distribution.adjusted(tail), _recheck(root, one))
            for one, tail in zip(own, tails, strict=True)
        )
        rows[cut.name] = min(pvalue, adjusted), max(adjusted, floor), min(tails)
    table = pd.DataFrame(rows.values(), list(rows), ["pvalue", "adjusted_pvalue", "tail"], float)
    return table.round({"tail": 9}).sort_values(["adjusted_pvalue", "tail"]).drop(columns="tail")


def _recheck(root: Candidates, one: Candidate) -> float:
    checked = root.best(1.0, one.kind)
    return root.rechecks.get(one.kind, 0.0) if checked and checked.name == one.name else 0.0


def _log_tail_between_levels(root: Candidates, own: list[Candidate], gamma: float) -> float:
    if not root.trends:
        alone = [own[0].binned], root.rows, root.sets, root.measure, root.fewest, root.axis
        own = [Candidates(*alone, trends=True).best(gamma, "trend") or own[0]]
    z = max((one.deviate for one in own if one.kind == "trend"), default=0.0)
    return math.log(2) + float(log_ndtr(-z))


def _own_pvalue(root: Candidates, own: list[Candidate]) -> float:
    nulls = [copy.copy(one.distribution) for one in own]
    for null in nulls:
        null.weight /= max(one.distribution.weight for one in own)
    if not root.flippable or (len(own) == 1 and nulls[0].n_tests < 1 + 1e-9):
        return math.exp(nulls[0].log_tail(own[0].deviate))
    tests = [
        (null, *root.flippable[one.distribution][1:]) for null, one in zip(nulls, own, strict=True)
    ]
    return joint_pvalue(tests, [one.deviate for one in own], root.bundled)


def ends_of(root: Candidates, name: str) -> tuple[float, float]:
    """τ in a number's lowest third, and in its highest."""
    binned = root.columns[name]
    thirds = [bins for bins in binned.parts(3).values() if bins[: binned.n_known].any()]
    return estimate_in(root, name, thirds[0]).point, estimate_in(root, name, thirds[-1]).point


def estimate_in(root: Candidates, name: str, bins: Bools) -> SubgroupEstimate:
    """The effect in some of a covariate's bins."""
    rows = np.flatnonzero(bins[root.columns[name].codes])
    return SubgroupEstimate(root.measure, root.sets, rows, root.axis)


def covariate_contrasts(root: Candidates, gamma: float, alpha: float) -> pd.DataFrame:
    """Each searched covariate's upper half against its lower, or its extreme levels.

    The intervals cover together. Each has the critical value of the covariate's cuts in the
    search, and with several levels at least Bonferroni's for all their pairs. `reach` is the
    furthest that any difference between its halves or levels can be from none, in units of τ.
    """
    cuts = root.cuts
    # Each covariate's critical value is found first, as they share their calibration.
    critical = {
        cut.name: cut.distribution.isf(alpha)
        for cut in cuts
        if not has_many_levels(cut.binned, cut.counts)
    }

    def contrasted(cut: Candidate) -> tuple[object, ...]:
        parts = _compared(root, cut)
        z = two_sided(alpha / len(cuts) / math.comb(len(parts), 2))
        if cut.name in critical:
            z = max(z * (len(parts) > 2), critical[cut.name])
        sides = widest = list(parts)
        if len(parts) > 2:
            ranked = sorted(parts, key=lambda rule: np.nan_to_num(parts[rule].point))
            sides = sides[:2] if cut.binned.bounds else [ranked[0], ranked[-1]]
            widest = _furthest_apart(parts, gamma, z)
        shown, other = (Contrast(parts[a], parts[b], root.tau) for a, b in (sides, widest))
        ends = shown.interval(gamma, z)
        reach = np.abs([*ends, *(other.interval(gamma, z) if widest != sides else ())]).max()
        return *root.measure.reported(np.array([shown.estimate, *ends])), *sides, reach

    rows = in_threads(contrasted, cuts, len(root.rows), "Contrasting", "covariate")
    columns = ["estimate", "ci_low", "ci_high", "first", "second", "reach"]
    table = pd.DataFrame(rows, [cut.name for cut in cuts], columns)
    return table.astype(dict.fromkeys([*columns[:3], "reach"], float))


def _compared(root: Candidates, cut: Candidate) -> dict[str, SubgroupEstimate]:
    """A number's halves, and the missing or a factor's levels if large enough; at least two."""
    parts = cut.binned.parts(2)
    sizes = {rule: float(cut.counts @ bins) for rule, bins in parts.items()}
    enough = min(FEWEST_SETS, sorted(sizes.values())[-2])
    rules = [r for k, r in enumerate(parts) if sizes[r] >= enough or (cut.binned.bounds and k < 2)]
    return {rule: estimate_in(root, cut.name, parts[rule]) for rule in rules}


def share_set_aside(root: Candidates) -> float:
    """The share of the study below which some group was not contrasted; 0 if none was left out."""
    total, searched = len(root.rows) / 2 if root.sets.randomized else root.sets.n_sets, root.cuts
    sizes = (cut.counts @ bins for cut in searched for bins in cut.binned.parts(2).values())
    if len(searched) < len(root.columns):
        return max(root.fewest, FEWEST_SETS) / total
    return FEWEST_SETS / total * any(size < FEWEST_SETS for size in sizes)


def _furthest_apart(parts: dict[str, SubgroupEstimate], gamma: float, z: float) -> list[str]:
    """The two levels whose difference has the highest upper limit, were they independent."""

    def upper(pair: tuple[str, ...]) -> float:
        low, high = (parts[rule] for rule in pair)
        top, bottom = high.limit(gamma, LESS, z), low.limit(gamma, GREATER, z)
        if not all(map(math.isfinite, (top, bottom, low.point, high.point))):
            return math.inf if math.isnan(top - bottom) else top - bottom
        return high.point - low.point + math.hypot(top - high.point, low.point - bottom)

    return list(max(permutations(parts, 2), key=upper))
