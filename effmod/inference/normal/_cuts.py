"""The largest absolute deviate over the ways to cut a covariate in two."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, special

from effmod.data._types import Floats

# Beyond this, Hunter's bound is all but exact; with neighbours closer than this, it has to do.
_FAR, _NARROWEST = 6.0, 0.04
#: A calibration counts the covariates as no fewer than the first, and no more than the second
#: times their number.
COUNT_LIMITS = 0.5, 2.0


class MaxOfCuts:
    """The best cut of one covariate, when the best of `n_covariates` is taken by Šidák's bound.

    An ordered covariate gives `chains`: for each order, the share of the information that lies
    before each cut. A factor gives its number of `levels`, and every partition is allowed for.

    The deviates of ordered cuts are a standardised Brownian bridge: neighbours with the shares s
    and t correlate by √(s(1 - t) / (t(1 - s))). With p the tail of their largest, that of the
    best covariate is 1 - (1 - p)^n_covariates.

    References
    ----------
    Miller and Siegmund, "Maximally selected chi square statistics".
    Hunter, "An upper bound for the probability of a union".
    """

    def __init__(self, chains: list[Floats], levels: int = 0, n_covariates: int = 1) -> None:
        self.chains, self.levels, self.n_covariates = chains, levels, n_covariates
        #: If set, it gives knots (log p, log m): the covariates amount to m independent ones where
        #: the best has the tail p. The chains' own tails then only share out the level, and
        #: Hunter's quick bound serves for them.
        self.calibration: Callable[[], tuple[Floats, Floats]] | None = None
        #: Its share of the level, against an equal one. Its tail is divided by this.
        self.weight = 1.0
        self._critical: dict[float, float] = {}

    def log_tail(self, c: float) -> float:
        """For this covariate alone, on a scale on which the far tails still differ."""
        return min(self.log_bound(c), 0.0)

    def log_bound(self, c: float) -> float:
        """The same where it may be above 1, so that it still tells weak deviates apart."""
        return self._log_tail(c) - math.log(self.weight)

    def _log_tail(self, c: float) -> float:
        if c <= 0:
            return 0.0
        single = math.log(2) + float(special.log_ndtr(-c))
        if self.levels:
            # A partition's squared deviate is part of the chi-square between all the levels.
            chi = float(special.chdtrc(self.levels - 1, c * c))
            bonferroni = single + math.log(2 ** (self.levels - 1) - 1)
            return min(bonferroni, math.log(chi) if chi else bonferroni, 0.0)
        exact = self.calibration is None
        return single + math.log(sum(_worth(chain, c, exact) for chain in self.chains))

    @property
    def n_tests(self) -> float:
        """How many single tests its cuts amount to, near a usual critical value."""
        return math.exp(self._log_tail(3.0)) / (2 * float(special.ndtr(-3.0)))

    def _count(self, log_tail: float) -> float:
        if self.calibration is None:
            return self.n_covariates
        return math.exp(np.interp(log_tail, *self.calibration()))

    def sf(self, c: float) -> float:
        return self.adjusted(self.log_tail(c))

    def adjusted(self, log_tail: float) -> float:
        """The p-value of the whole search, where this covariate has that `log_tail`."""
        own = math.exp(log_tail)
        return 1.0 if own >= 1 else -math.expm1(self._count(log_tail) * math.log1p(-own))

    def is_beyond(self, c: float, level: float) -> bool:
        """Whether sf(c) is at most the level. A clear case needs no calibration."""
        own, (fewest, most) = math.exp(self.log_tail(c)), COUNT_LIMITS
        if own * most * self.n_covariates <= level or own * fewest > 2 * level:
            return own <= level
        return self.sf(c) <= level

    def isf(self, level: float) -> float:
        def excess(c: float) -> float:
            log_tail = self.log_tail(c)
            return log_tail - math.log(-math.expm1(math.log1p(-level) / self._count(log_tail)))

        if level not in self._critical:
            low, high = 1e-3, -float(special.ndtri(level / self.n_covariates / 4))
            high += 2 + 2 * self.levels**0.5
            self._critical[level] = float(optimize.brentq(excess, low, high, xtol=1e-10))
        return self._critical[level]


def _worth(shares: Floats, c: float, exact: bool) -> float:
    """How many single tests an ordered covariate's cuts amount to."""
    odds = np.unique(special.logit(shares.clip(1e-12, 1 - 1e-12)).round(9))
    # The deviates are a standardised Brownian bridge, and so a Markov chain.
    correlations = np.exp(-np.diff(odds) / 2)
    if not len(correlations):
        return 1.0
    widths, single = np.sqrt(1 - correlations**2), float(special.ndtr(-min(c, 30.0)))
    crossings = 2 * special.owens_t(min(c, 30.0), widths / (1 + correlations))
    hunter = 1 + float(crossings.sum()) / single
    if not exact or c > _FAR or widths.min() < _NARROWEST:
        return hunter
    nodes, weights = _gauss_legendre(8 * math.ceil((3.2 * c / widths.min() + 8) / 8))
    x, weights = c * nodes, c * weights / math.sqrt(2 * math.pi)
    # The density of a deviate, on the paths that have stayed within ±c.
    mass, exits = weights * np.exp(-x * x / 2), 0.0
    for rho, width in zip(correlations, widths, strict=True):
        exits += float(mass @ special.ndtr((rho * x - c) / width))
        mass = weights / width * (np.exp(-(((x[:, None] - rho * x) / width) ** 2) / 2) @ mass)
    return min(1 + exits / single, hunter)


_gauss_legendre = cache(np.polynomial.legendre.leggauss)
