"""Working models, which give each person in a subgroup a score.

Person j has a treatment z, a weight w and an offset η, the baseline on the link scale. The model is
μ = h(α + η + τz), where α is the subgroup's own intercept, refitted at each τ. With v the variance
function and π the treated's share of Σwv,

    score = w (z - π)(y - μ),    slope = w (z - π)² v.

The root of the scores' sum is the weighted regression's estimate of τ.

References
----------
McCullagh and Nelder, "Generalized Linear Models".
Lin and Wei, "The robust inference for the Cox proportional hazards model".
Prentice and Gloeckler, "Regression analysis of grouped survival data with application to breast
cancer data".
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from effmod.data._risk_sets import RiskSets, are_grouped
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.measures._measure import Link, Scorer, Scores

# A baseline from a linear model can leave the range of a mean. It is then held this share of the
# average away from the edge, since a log or logit offset would run off to infinity there.
_EDGE = 0.05
# Differences this small beside the outcomes are rounding error.
_ROUNDING = 1e-12
_UNLIKE = 10.0


def falling_root(
    function: Callable[[float], tuple[float, float]], start: float, step: float, reach: float
) -> float:
    """The root of a falling function that also gives its rate of fall; ±inf beyond ±`reach`.

    Newton's method, with moves of at most `step`, which doubles until the root is bracketed.
    """
    low, high, x, tolerance = -np.inf, np.inf, start, 1e-10 * step
    for _ in range(200):
        value, rate = function(x)
        if not value or abs(value) <= tolerance * rate:
            return x
        low, high = (x, high) if value > 0 else (low, x)
        if high - low <= tolerance:
            return x
        move = value / rate if abs(value) < step * rate else math.copysign(step, value)
        step *= 1 + (abs(move) == step)
        x = x + move if low < x + move < high else (low + high) / 2
        if abs(x) > reach:
            return math.copysign(np.inf, x)
    return x


def no_scores(n: int) -> Scorer:
    """For people whose arms cannot be compared."""
    zeros = np.zeros(n)
    return lambda _: (zeros, zeros, None, 0.0)


def _scores(
    z: Bools, w: Floats, residuals: Floats, v: Floats | float, least: float = 0.0
) -> Scores:
    information = w * v
    treated, control = float(information @ z), float(information @ ~z)
    total = (treated + control) or 1.0
    leads = np.where(z, control / total, -treated / total)
    pooled = residuals * (math.sqrt(treated * control) / total)
    return w * leads * residuals, information * leads * leads, pooled, least


def residual_outcomes(sets: MatchedSets) -> Floats:
    return sets.values if sets.expected is None else sets.values - sets.expected


def _residuals_of(sets: MatchedSets, members: Ints) -> Floats:
    """Where nothing happened to anyone, residuals would be the baseline's error alone."""
    if sets.events is not None and not sets.events[members].any():
        return np.zeros(len(members))
    y = sets.values[members]
    return y if sets.expected is None or not np.ptp(y) else y - sets.expected[members]


def _is_flat(y: Floats, z: Bools, noise: float) -> bool:
    return bool(max(np.ptp(y[z]), np.ptp(y[~z])) <= noise)


def _unseen_step(sets: MatchedSets) -> float:
    """The size of the rare deviations that a subgroup with none may have missed: Σr² / Σ|r|.

    The r are everyone's outcomes less their median.
    """
    distances = np.abs(sets.values - np.median(sets.values))
    return float(distances @ (distances / (distances.sum() or 1.0)))


def _least_variance(squares: Floats, gap: float, step: float) -> float:
    """Multiples of a step, with a mean of f steps, have a variance of at least step² f(1 - f).

    `gap` is between the arms' means, and `squares` are each arm's sum of squared weights.
    """
    fraction = gap / step % 1.0 if step else 0.0
    return float(squares[int(gap > 0)]) * step * step * fraction * (1 - fraction)


def linear(unit: float, sets: MatchedSets, members: Ints) -> Scorer:
    """The identity link. `unit` is the step of whole-number outcomes, or 0."""
    y, z, w = _residuals_of(sets, members), sets.treated[members], sets.weights[members]
    share, noise = float(w @ z / w.sum()), _ROUNDING * float(np.abs(y).max())
    seen = 0.0
    if _is_flat(y, z, noise):
        unit, seen = max(unit, _unseen_step(sets)), float(y[z][0] - y[~z][0])
    y, leads = y - np.average(y, weights=w), z - share
    y[np.abs(y) <= noise] = 0.0
    squares = np.bincount(z, (w * leads) ** 2).astype(float)
    slopes, scale = w * leads * leads, math.sqrt(share * (1 - share))

    def scores(tau: float) -> Scores:
        residuals = y - tau * leads
        residuals[np.abs(residuals) <= noise] = 0.0
        least = _least_variance(squares, tau - seen, unit)
        return w * leads * residuals, slopes, scale * residuals, least

    return scores


def _robust_scale(distances: Floats, z: Bools) -> float:
    """The median distance, or that of the positive ones; and at least a tenth of each arm's own.

    An arm whose outcomes are all alike would otherwise set the scale, to its baseline's rounding.
    """
    scale = float(np.median(distances) or np.median(distances[distances > 0]))
    far = distances > _UNLIKE * scale
    wide = [arm for arm in (z, ~z) if 2 * np.count_nonzero(far & arm) >= np.count_nonzero(arm)]
    return max([scale, *(float(np.median(distances[arm])) / _UNLIKE for arm in wide)])


def huber_linear(trim: float, sets: MatchedSets, members: Ints) -> Scorer:
    """The identity link with Huber's ψ, cut at `trim` median absolute residuals."""
    y, z, w = _residuals_of(sets, members), sets.treated[members], sets.weights[members]
    control, treated = np.median(y[~z]), np.median(y[z])
    distances = np.abs(y - np.where(z, treated, control))
    noise = _ROUNDING * float(np.abs(y).max())
    distances[distances <= noise] = 0.0
    if not distances.any():
        return linear(0.0, sets, members)
    cut = trim * _robust_scale(distances, z)
    share = float(w @ z / w.sum())
    leads, scale = w * (z - share), math.sqrt(share * (1 - share))
    slopes = leads * (z - share)

    def scores(tau: float) -> Scores:
        shifted, last = y - tau * z, dict[float, tuple[Floats, Floats]]()

        def balance(alpha: float) -> tuple[float, float]:
            last.clear()
            psi = shifted - alpha
            np.less(inside := np.abs(psi), cut, out=inside)
            last[alpha] = psi.clip(-cut, cut, out=psi), inside
            return float(w @ psi), float(w @ inside)

        start = float(control + share * (treated - tau - control))
        if (root := falling_root(balance, start, cut, np.inf)) not in last:
            balance(root)
        psi, inside = last[root]
        return leads * psi, np.multiply(inside, slopes, out=inside), scale * psi, 0.0

    return scores


def _means(sets: MatchedSets, highest: float) -> Floats:
    if sets.expected is None:
        return np.full(len(sets.values), 0.5)
    means, average = sets.expected, float(sets.values.mean())
    average /= 1.0 if sets.exposure is None else float(sets.exposure.mean())
    if means.min() <= 0:
        means = means.clip(min=_EDGE * average or _EDGE)
    if means.max() >= highest:
        means = means.clip(max=highest - (_EDGE * (highest - average) or _EDGE))
    return means


def with_offset(sets: MatchedSets, link: Link, offsets: Floats) -> MatchedSets:
    """The sets with something added to each member's η."""
    if link in ("identity", "restricted_mean"):
        return replace(sets, expected=offsets if sets.expected is None else sets.expected + offsets)
    if link == "logit":
        return replace(sets, expected=expit(logit(_means(sets, 1.0)) + offsets))
    return replace(sets, expected=_means(sets, np.inf) * np.exp(offsets))


def log_linear(sets: MatchedSets, members: Ints) -> Scorer:
    """The log link, with the variance function of counts. With exposure, the baseline is a rate."""
    y, z, w = sets.values[members], sets.treated[members], sets.weights[members]
    if not w @ y:
        return no_scores(len(y))
    untreated, total, has_zeros = _means(sets, np.inf)[members], float(w @ y), not y.all()
    if sets.exposure is not None:
        untreated = untreated * (sets.exposure[members] / sets.exposure.max())
    # Where all have one outcome, as when no one was spared, the floor is that of a difference.
    step, squares = 0.0, np.bincount(z, (w * (z - w @ z / w.sum())) ** 2).astype(float)
    if sets.exposure is None and not np.ptp(y):
        untreated, step = np.ones(len(y)), _unseen_step(sets)

    def scores(tau: float) -> Scores:
        mu = untreated * np.where(z, math.exp(tau), 1.0)
        mu *= total / (w @ mu)
        residuals = y - mu
        residuals[np.abs(residuals) <= _ROUNDING * y] = 0.0
        gap = math.copysign(min(-y[0] * math.expm1(-abs(tau)), step / 2), tau)
        u, slopes, pooled, least = _scores(z, w, residuals, mu, _least_variance(squares, gap, step))
        # A ratio acts on how often, if there are zeros; else on how much, and so on the spread too.
        return u, slopes, pooled if has_zeros else np.where(z, u, -u) / (w + (w == 0)), least

    return scores


def logistic(sets: MatchedSets, members: Ints) -> Scorer:
    y, z, w = sets.values[members] == 1, sets.treated[members], sets.weights[members]
    if not (w @ y and w @ ~y):
        return no_scores(len(y))
    risks = _means(sets, 1.0)[members]
    untreated = risks / (1 - risks)

    def scores(tau: float) -> Scores:
        odds = untreated * np.where(z, math.exp(tau), 1.0)

        def fitted(alpha: float) -> tuple[Floats, Floats]:
            spared = 1 / (1 + (own := math.exp(alpha) * odds))
            return np.where(y, spared, -own * spared), own * spared * spared

        def balance(alpha: float) -> tuple[float, float]:
            residuals, v = fitted(alpha)
            return float(w @ residuals), float(w @ v)

        return _scores(z, w, *fitted(falling_root(balance, -tau / 2, 2.0, np.inf)))

    return scores


def cox(sets: MatchedSets, members: Ints) -> Scorer:
    """Proportional hazards: α is the baseline hazard, π varies with time, and u is the score
    residual, w ∫ (z - π(t)) dM(t) for the martingale residual M."""
    assert sets.events is not None
    events, z, w = sets.events[members], sets.treated[members], sets.weights[members]
    if not (events := events & (w > 0)).any():
        return no_scores(len(z))
    hazards = _means(sets, np.inf)[members]
    risk_sets = RiskSets(sets.values[members], events)
    if are_grouped(sets.values, sets.events):
        return _grouped_cox(risk_sets, z, w, hazards)
    treated, control = (risk_sets.at_risk(w * hazards * arm).clip(min=0.0) for arm in (z, ~z))
    counts = risk_sets.mean_of_failed(w)

    def scores(tau: float) -> Scores:
        theta = math.exp(tau)
        at_risk = theta * treated + control
        # π and 1 - π are kept apart, so that neither is lost to rounding.
        share, rest, steps = theta * treated / at_risk, control / at_risk, counts / at_risk
        own = hazards * np.where(z, theta, 1.0)

        def by_arm(integral: Callable[[Floats], Floats], one: Floats, other: Floats) -> Floats:
            return np.where(z, integral(one), integral(other))

        seen = events * by_arm(risk_sets.at_own_time, rest, -share)
        due = own * by_arm(risk_sets.accumulated, steps * rest, -steps * share)
        slopes = own * by_arm(risk_sets.accumulated, steps * rest**2, steps * share**2)
        residuals = events - own * risk_sets.accumulated(steps)
        scale = math.sqrt(counts @ (share * rest) / counts.sum())
        return w * (seen - due), w * slopes, scale * residuals, 0.0

    return scores


def _grouped_cox(risk_sets: RiskSets, z: Bools, w: Floats, hazards: Floats) -> Scorer:
    """The same where times are known only to a period, which Efron's rule would pull toward 1."""

    def scores(tau: float) -> Scores:
        own = hazards * np.where(z, math.exp(tau), 1.0)
        steps, seen, v = risk_sets.grouped(own, w)
        treated, control = (
            steps * risk_sets.surviving(w * own * arm) + risk_sets.of_failed(w * v * arm)
            for arm in (z, ~z)
        )
        total = np.maximum(treated + control, 1e-300)
        share, rest = treated / total, control / total

        def integral(at_event: Floats, rate: Floats, one: Floats, other: Floats) -> Floats:
            last = np.where(z, one[risk_sets.place], other[risk_sets.place])
            before = np.where(z, risk_sets.survived(steps * one), risk_sets.survived(steps * other))
            return at_event * last + rate * before

        scale = math.sqrt(total @ (share * rest) / total.sum())
        residuals = seen - own * risk_sets.survived(steps)
        u, slopes = integral(seen, -own, rest, -share), integral(v, own, rest**2, share**2)
        return w * u, w * slopes, scale * residuals, 0.0

    return scores
