"""Matched studies whose truth is known, on every scale.

A quarter of the sets are "old", and the other covariates are noise. A design draws both potential
outcomes of every member. Under bias, the members whose treatment would raise the set's residual
have Γ times the odds of being treated among the old, and those who would lower it among the young.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

HORIZON = 1.0


@dataclass(frozen=True)
class Design:
    effect: str
    #: (rng, old, θ, shape) gives the outcomes without and with treatment.
    outcomes: Callable
    #: The true effect among the young and among the old.
    young: float
    old: float | None = None
    size: int = 2
    gamma: float = 1.0
    #: The rate of censoring, for times.
    censoring: float = 0.0
    n_noise: int = 2
    #: Whether `young` and `old` are the measure's own estimand.
    exact: bool = True

    @property
    def none(self):
        return 1.0 if self.effect.endswith("ratio") else 0.0

    @property
    def truths(self):
        return self.young, self.young if self.old is None else self.old

    @property
    def settings(self):
        horizon = HORIZON if self.effect == "restricted_mean" else None
        return {"effect": self.effect, "horizon": horizon, "gamma": self.gamma}

    def draw(self, rng, n):
        """X, y with the treated first, and the other arguments of fit."""
        old = rng.random((n, 1)) < 0.25
        theta, shape = np.where(old, *self.truths[::-1]), (n, self.size)
        untreated, treated = (1.0 * y for y in self.outcomes(rng, old, theta, shape))
        ends = rng.exponential(1 / self.censoring, shape) if self.censoring else np.inf
        lead = np.where(old, 1, -1) * self.residuals(untreated, treated, theta, ends)
        odds = np.where(lead > lead.mean(axis=1, keepdims=True) + 1e-12, self.gamma, 1.0)
        # The largest of log odds plus Gumbel noise is a draw in proportion to the odds.
        order = np.argsort(-np.log(odds) - rng.gumbel(size=shape), axis=1)
        y = np.take_along_axis(untreated, order, axis=1)
        y[:, 0] = treated[np.arange(n), order[:, 0]]
        noise = {f"x{j}": rng.random(n) for j in range(1, self.n_noise)}
        X = pd.DataFrame({"old": 1 * old[:, 0], "sex": rng.integers(2, size=n), **noise})
        if not self.censoring:
            return X, y, {}
        ends = np.take_along_axis(ends, order, axis=1)
        return X, np.minimum(y, ends), {"event": y <= ends}

    def residuals(self, untreated, treated, theta, ends):
        """The set's residual if each member were the treated one."""
        if self.effect == "hazard_ratio":
            own, others = treated[:, :, None], untreated[:, None, :]
            seen = np.minimum(own, others) <= np.minimum(ends[:, :, None], ends[:, None, :])
            seen &= ~np.eye(self.size, dtype=bool)
            return (seen & (own < others)).sum(2) - theta * (seen & (own > others)).sum(2)
        if self.effect == "restricted_mean":
            untreated, treated = np.minimum(untreated, HORIZON), np.minimum(treated, HORIZON)
        controls = (untreated.sum(axis=1, keepdims=True) - untreated) / (self.size - 1)
        if self.effect == "odds_ratio":
            return treated * (1 - controls) - theta * (1 - treated) * controls
        return treated - (theta * controls if self.effect == "ratio" else controls + theta)


def added(noise, gain=lambda rng, old, shape: 1.0):
    """Noise, and effects that are θ times a gain with mean 1."""

    def outcomes(rng, old, theta, shape):
        untreated = noise(rng, old, shape)
        return untreated, untreated + theta * gain(rng, old, shape)

    return outcomes


def normal(rng, old, shape):
    return rng.normal(size=shape)


def lognormal(rng, old, shape):
    return rng.lognormal(-0.5, 1, shape)


def responding(young, old_share):
    def gain(rng, old, shape):
        share = np.where(old, old_share, young)
        return (rng.random(shape) < share) / share

    return gain


def events(young, old_risk, link):
    def outcomes(rng, old, theta, shape):
        risk, chance = np.where(old, old_risk, young), rng.random(shape)
        return chance < risk, chance < link(risk, theta)

    return outcomes


def counts(link, frailty=0.0):
    def outcomes(rng, old, theta, shape):
        rate = np.where(old, 2.0, 0.4) * rng.lognormal(0, frailty, old.shape)
        return rng.poisson(rate, shape), rng.poisson(link(rate, theta), shape)

    return outcomes


def costs(rng, old, theta, shape):
    cost = np.where(old, 5, 1) * rng.lognormal(size=shape) * (rng.random(shape) < 0.7)
    return cost, theta * cost


def odds(young, old_risk):
    def outcomes(rng, old, theta, shape):
        level = logit(np.where(old, old_risk, young)) + rng.normal(0, 0.7, old.shape)
        chance = rng.random(shape)
        return chance < expit(level), chance < expit(level + np.log(theta))

    return outcomes


def hazards(rate):
    def outcomes(rng, old, theta, shape):
        time = rng.exponential(size=shape) / (
            rate * np.where(old, 5, 1) * rng.gamma(2, 0.5, old.shape)
        )
        return time, time / theta

    return outcomes


def delayed_failures(rng, old, theta, shape):
    """Half fail early, and treatment puts that off by 2θ; the rest outlive the horizon."""
    early, time = rng.random(shape) < 0.5, rng.random(shape) * np.where(old, 0.2, 0.5)
    return np.where(early, time, 2 + time), np.where(early, time + 2 * theta, 2 + time)


def wider(rng, old, theta, shape):
    untreated = rng.normal(size=shape)
    return untreated, 2 * untreated + theta


def doubled(rng, old, theta, shape):
    untreated = rng.lognormal(size=shape)
    return untreated, 2 * untreated


def nonzero(rng, old, shape):
    return rng.lognormal(size=shape) * (rng.random(shape) < np.where(old, 0.2, 0.7))


SPREAD = {
    "treated SD 2, 1:4": Design("auto", wider, 0.5, size=5),
    "costs doubled, 1:3": Design("auto", doubled, 1.0, size=4, exact=False),
}
WIDE = {
    "200 covariates": Design("auto", added(normal), 0.5, n_noise=199),
    "200, skewed": Design("difference", added(normal, responding(0.05, 0.05)), 1, n_noise=199),
}
AVERAGES = {
    "+1 or +10 for a tenth": Design("difference", added(normal, responding(1, 0.1)), 1),
    "+10 for a tenth or +1": Design("difference", added(normal, responding(0.1, 1)), 1),
    "5% respond by 20": Design("difference", added(normal, responding(0.05, 0.05)), 1),
    "lognormal effects": Design("difference", added(normal, lognormal), 1),
    "SD 1 and 3, skewed effects": Design(
        "difference", added(lambda rng, old, s: rng.normal(size=s) * (1 + 2 * old), lognormal), 1
    ),
    "20% and 70% non-zero": Design("difference", added(nonzero, responding(0.7, 0.2)), 0.5),
    "Poisson": Design("difference", counts(np.add), 0.3),
    "t2, unequal spread": Design(
        "difference", added(lambda rng, old, s: rng.standard_t(2, s) * (1 + 2 * old)), 0.5
    ),
    "events at 1% to 8%": Design("difference", events(0.06, 0.01, np.add), 0.02),
    "events, 1:3": Design("difference", events(0.01, 0.06, np.add), 0.02, size=4),
    "restricted mean": Design("restricted_mean", delayed_failures, 0.1, censoring=0.4),
}
RATIOS = {
    "risk 1.5, common": Design("ratio", events(0.1, 0.5, np.multiply), 1.5),
    "risk 3, rare": Design("ratio", events(0.05, 0.01, np.multiply), 3),
    "risk 0.6, 1:3": Design("ratio", events(0.1, 0.5, np.multiply), 0.6, size=4),
    "rate 2, frailty": Design("ratio", counts(np.multiply, 0.7), 2),
    "cost 1.5": Design("ratio", costs, 1.5),
    "odds 3, common": Design("odds_ratio", odds(0.1, 0.5), 3),
    "odds 0.6, rare": Design("odds_ratio", odds(0.02, 0.1), 0.6),
    "odds 2, 1:3": Design("odds_ratio", odds(0.05, 0.25), 2, size=4),
    "hazard 0.6, frailty": Design("hazard_ratio", hazards(1), 0.6, censoring=0.7),
    "hazard 3, rare": Design("hazard_ratio", hazards(0.02), 3, censoring=1),
    "hazard 2, 1:2": Design("hazard_ratio", hazards(0.5), 2, size=3, censoring=0.7),
}
# The effect among the young, and among the old where they differ.
MEASURES = {
    "shift": Design("shift", added(normal), -0.2, 1.0),
    "difference": Design("difference", added(normal, lognormal), 0.3, 1.3),
    "ratio": Design("ratio", counts(np.multiply), 1.2, 2.5),
    "odds ratio": Design("odds_ratio", odds(0.2, 0.4), 0.8, 5.0),
    "hazard ratio": Design("hazard_ratio", hazards(1), 1.3, 0.3, censoring=0.5),
    "restricted mean": Design("restricted_mean", delayed_failures, 0.02, 0.24, censoring=0.2),
}
BIAS = {
    f"{name}, Γ = {gamma}": replace(design, young=design.old, old=None, gamma=gamma)
    for name, design in MEASURES.items()
    for gamma in (1.5, 3)
} | {
    "constant difference, Γ = 3": Design("difference", added(normal), 0.5, gamma=3),
    "difference, 1:3, Γ = 1.5": Design("difference", added(lognormal), 0.5, size=4, gamma=1.5),
}
ELSEWHERE = {"shift, 0 or 1": Design("shift", added(normal), 0.0, 1.0)} | {
    f"{name}, Γ = {gamma}": replace(design, gamma=gamma)
    for name, design in MEASURES.items()
    for gamma in (1, 1.5)
}
