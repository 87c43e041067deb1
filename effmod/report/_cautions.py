"""Warnings that belong beside the finding, each with what to do."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from effmod.inference.claims._doubts import tied_share
from effmod.inference.claims._tested import Tested
from effmod.matching.baseline._quality import IMBALANCE, POOR_OVERLAP, Imbalance
from effmod.report._result import Result

_BETTER = "a caliper or full matching"


class Caution(NamedTuple):
    #: "not_adjusted", "imbalance", "poor_overlap", "tied_times" or "unequal_censoring".
    kind: str
    message: str


def cautions(
    result: Result, balance: pd.DataFrame | None = None, *, subgroups: bool = True
) -> list[Caution]:
    """`balance` is the user's own table, which speaks where the estimator saw no covariates."""
    part = result.fits[0]
    matches, found = part.matches, []
    overall = [p.matches.imbalances[0] for p in result.fits[:2] if p.matches.imbalances]
    inexact = matches.inexact
    if not overall and balance is not None:
        after = balance["std_diff_after"].dropna()
        inexact = inexact or bool(after.abs().max() > 1e-9)
        overall = [
            Imbalance(str(name), value) for name, value in after.items() if abs(value) > IMBALANCE
        ]
    if inexact and matches.adjustment is None:
        found.append(Caution("not_adjusted", _not_adjusted(result)))
    if matches.gap > POOR_OVERLAP:
        then = "The adjustment has to extrapolate, which the intervals do not allow for"
        found.append(
            Caution(
                "poor_overlap",
                f"Overlap is poor: after matching, the treated and their controls are still "
                f"{matches.gap:.2f} standard deviations apart on a combination of the covariates. "
                f"{then if matches.adjustment else 'That can bias every estimate'}. Use {_BETTER}.",
            )
        )
    places = [("", imbalance) for imbalance in overall if imbalance]
    for shown in result.parts if subgroups else ():
        for node in shown.shown[1:] if shown.matches.imbalances else ():
            if imbalance := shown.matches.imbalances[node]:
                places.append((f' in "{shown.outline["subgroup"][node]}"', imbalance))
    if places:
        found.append(Caution("imbalance", _imbalance(places, matches.adjustment is not None)))
    return found + list(_of_times(result.test))


def _of_times(test: Tested) -> Iterator[Caution]:
    measure, sets = test.measure, test.given
    if measure.effect == "hazard_ratio" and (share := tied_share(sets)):
        yield Caution(
            "tied_times",
            f"In {share:.0%} of the couples with an event, both failed at the same time. Such ties "
            "are left out, which moves a hazard ratio away from 1, the more so where the risk is "
            "high. Use finer times, or effect='restricted_mean'.",
        )
    if where := test.unequal_censoring:
        yield Caution(
            "unequal_censoring",
            f"Before the horizon, censoring for {where} is unlike that for the rest. The "
            "restricted mean assumes that it is alike, and can otherwise invent differences. Use "
            "an earlier horizon, or effect='hazard_ratio'.",
        )


def overall_cautions(result: Result) -> list[str]:
    """Those that do not wait for the finding."""
    return [caution.message for caution in cautions(result, subgroups=False)]


def _not_adjusted(result: Result) -> str:
    measure = result.test.measure
    lead = "Members of a set differ on covariates, and the outcomes were not adjusted for that"
    risk = "What is left unmatched can pass for an effect, or for a difference in effects."
    if measure.adjustable and result.analysis == "submax":
        return f"{lead}. {risk} Pass a baseline from predict_baseline."
    if measure.adjustable:
        return f"{lead}. {risk} Use adjust='auto'."
    other = "restricted_mean" if measure.effect == "hazard_ratio" else "difference"
    return (
        f"{lead}, as this measure allows no adjustment. {risk} Check the finding with "
        f"effect='{other}', which is adjusted."
    )


def _imbalance(places: list[tuple[str, Imbalance]], adjusted: bool) -> str:
    """The worst overall, and the worst inside a subgroup."""
    worst: dict[bool, str] = {}
    for where, (name, value) in sorted(places, key=lambda place: -abs(place[1].difference)):
        worst.setdefault(bool(where), f"{name}{where or ' overall'} ({value:.2f})")
    limit = " The adjustment corrects that only as far as its model is right." if adjusted else ""
    return (
        f"Covariates are still out of balance, by over {IMBALANCE} standard deviations; the worst "
        f"is {', and '.join(worst[key] for key in sorted(worst))}.{limit} Match more closely, with "
        f"exact matching, {_BETTER}."
    )
