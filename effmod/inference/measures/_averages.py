"""The average effect on the treated, the ratio of means, and the odds ratio."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from effmod.data._errors import InputError, Note, counted
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference._statistic import distinct_values
from effmod.inference.measures._couples import couples_measure
from effmod.inference.measures._equation import equation_measure
from effmod.inference.measures._measure import (
    Measure,
    adjusted_differences,
    as_events,
    has_binary_outcomes,
    has_two_values,
    looks_binary,
)
from effmod.inference.measures._models import linear, log_linear, logistic
from effmod.inference.measures._people import people_measure, with_events

_BY_TREATED = attrgetter("n_treated")


def difference(sets: MatchedSets) -> Measure:
    """Σ n (T - C) / Σ n, for a set's treated and control means T and C, and its n treated."""
    risks, unit = has_binary_outcomes(sets), _unit(sets.values)
    return equation_measure(
        "difference",
        difference_terms,
        unit=unit,
        for_people=partial(_difference_of_people, unit),
        weights_treated=True,
        name="risk difference" if risks else "average effect",
        heading="Risk difference" if risks else "Effect",
        about="averages over the treated, treated minus control",
        residual_from="the average treated-minus-control difference, weighted by its number of "
        "treated",
        **(_of_events(sets) if risks else {}),
    )


def _difference_of_people(unit: float, measure: Measure, adjusted: bool) -> Measure:
    rare = {"informative": with_events} if measure.rate_weights else {}
    return people_measure(measure, partial(linear, unit), _regression("linear", adjusted), **rare)


def _regression(kind: str, adjusted: bool) -> str:
    offset = ", with the baseline as an offset" if adjusted else ""
    return f"that of a weighted {kind} regression on the treatment within the subgroup{offset}"


def difference_terms(sets: MatchedSets) -> tuple[Floats, Floats, Floats]:
    weights = sets.n_treated.astype(float)
    return weights * adjusted_differences(sets), weights, weights * weights


def _unit(values: Floats) -> float:
    """The step of which all outcomes differ by multiples, as counts do; 0 if there is none."""
    distinct, _ = distinct_values(values, 1e-12 * float(np.abs(values).max()))
    if len(distinct) < 2:
        # Where nothing happened to anyone, it may still have been an event.
        return float(distinct[0] in (0, 1))
    unit = float(np.diff(distinct).min())
    steps = (distinct - distinct[0]) / unit
    return unit if steps[-1] < 1e6 and np.abs(steps - steps.round()).max() < 1e-6 else 0.0


def ratio(sets: MatchedSets) -> Measure:
    """Σ nT / Σ nC: a risk ratio, a rate ratio or a cost ratio."""
    if not sets.has_outcomes:
        raise InputError(
            "effect='ratio' needs the outcomes themselves, not their differences. Give a row "
            "per person, or a column each for the treated and the controls."
        )
    if negative := int((sets.values < 0).sum()):
        raise InputError(
            f"The outcome is negative for {counted(negative, 'matched subject')}, so a ratio "
            "of means has no meaning. Use effect='difference'."
        )
    risks, typical = has_two_values(sets) and looks_binary(sets), 1.0
    if not risks:
        arms = [sets.values[(sets.treated == arm) & (sets.values > 0)] for arm in (True, False)]
        typical = min((float(arm.mean()) for arm in arms if len(arm)), default=1.0)
    return equation_measure(
        "ratio",
        partial(_ratio_terms, typical),
        is_ratio=True,
        informative=_any_positive,
        for_people=_ratio_of_people,
        weights_treated=True,
        name="risk ratio" if risks else "ratio of means",
        heading="Risk ratio" if risks else "Ratio",
        about="ratios of means among the treated, treated over control; 1 is no effect",
        residual_from="the ratio of the treated mean to the control mean, weighted by its number "
        "of treated",
        **(_of_events(sets) if risks else {}),
    )


def _ratio_of_people(measure: Measure, adjusted: bool) -> Measure:
    how = _regression("log-linear", adjusted)
    return people_measure(measure, log_linear, how, link="log", informative=with_events)


def per_exposure(measure: Measure) -> Measure:
    """The ratio's words where outcomes are counted over a time at risk."""
    assumption = (
        "Rates are pooled over the sets. That assumes that, given the covariates, time at risk "
        "says nothing of a person's risk. Where the event ends it, prefer times with their events."
    )
    return replace(
        measure,
        assumptions=(Note(assumption, "assumption"),),
        name="rate ratio",
        heading="Rate ratio",
        about="ratios of rates per unit of exposure, treated over control; 1 is no effect",
        rate_weights=None,
    )


def _of_events(sets: MatchedSets) -> dict[str, Any]:
    rates = _BY_TREATED if has_binary_outcomes(as_events(sets)) else None
    return {"prepare": as_events, "rate_weights": rates, "score_axis": None}


def _ratio_terms(typical: float, sets: MatchedSets) -> tuple[Floats, Floats, Floats]:
    """The controls' mean is moved by the gap between the two arms' baselines.

    Where an arm has only zeros, the null says that it could have had an event, of `typical` size,
    in the other arm's place. For 0/1 outcomes in pairs, that implies the whole variance.
    """
    (treated, control), weights = sets.arm_means(), sets.n_treated
    swapped = typical * (control / weights + treated / (sets.sizes - weights))
    implied = np.where((treated == 0) | (control == 0), weights * weights * swapped, 0.0)
    if sets.baseline is not None:
        control = control + np.subtract(*sets.arm_means(sets.baseline))
    return weights * treated, weights * control, implied


def _any_positive(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    return np.maximum.reduceat(sets.values, sets.offsets[:-1]) > 0


def odds_ratio(sets: MatchedSets) -> Measure:
    """Mantel and Haenszel's. Given a set's number of events, a common one fixes the variance."""
    if not (has_two_values(sets) if sets.has_outcomes else looks_binary(sets)):
        raise InputError(
            "effect='odds_ratio' needs an outcome with two values, such as 0 and 1. For counts "
            "and costs, use effect='ratio'."
        )
    return couples_measure(
        "odds_ratio",
        _events_first,
        for_people=_logistic_odds_ratio,
        exact_up_to=np.inf,
        collapsible=False,
        name="odds ratio",
        heading="Odds ratio",
        about="Mantel-Haenszel odds ratios within sets, treated over control; 1 is no effect",
        residual_from="the odds ratio of Mantel and Haenszel [@mantel_haenszel]",
        **_of_events(sets),
    )


def _logistic_odds_ratio(measure: Measure, adjusted: bool) -> Measure:
    return people_measure(
        measure,
        logistic,
        _regression("logistic", adjusted),
        link="logit",
        informative=with_events,
        about=f"odds ratios{' given the covariates' * adjusted}, "
        "treated over control; 1 is no effect",
    )


def _events_first(sets: MatchedSets) -> tuple[Ints, Bools]:
    highest = np.repeat(np.maximum.reduceat(sets.values, sets.offsets[:-1]), sets.sizes)
    return (sets.values < highest).astype(int), sets.values == highest
