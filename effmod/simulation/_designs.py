"""Simulation designs: the two papers', and one for each other effect measure."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._arguments import check_whole
from effmod.data._errors import InputError
from effmod.data._types import Floats

# Lee, Small and Dominici, section 4: treated means for (x1, x2) = 00, 01, 10 and 11.
_CONTINUOUS = [
    (0.4, 0.4, 0.6, 0.6),
    (0.3, 0.3, 0.7, 0.7),
    (0.4, 0.4, 0.5, 0.7),
    (0.3, 0.3, 0.6, 0.8),
    (0.2, 0.5, 0.5, 0.8),
]
_BINARY = [
    (0.45, 0.45, 0.55, 0.55),
    (0.40, 0.40, 0.60, 0.60),
    (0.45, 0.45, 0.50, 0.60),
    (0.40, 0.40, 0.50, 0.70),
    (0.35, 0.50, 0.50, 0.65),
]
# Fan and Small, section 5: (effect, spread, degrees of freedom) where x1 = 1, and where x1 = 0.
_FAN_SMALL = [
    ((5, 10, None), (0.5, 1, 2)),
    ((5, 5, 3), (0.5, 0.5, 3)),
    ((4, 5, None), (0.2, 1, None)),
    ((5, 5, 3), (0.2, 0.5, None)),
    ((1, 1, 2), (0.5, 1, 2)),
]


def _lsd(
    rng: np.random.Generator, *, means: tuple[float, ...], binary: bool, n_sets: int = 2000
) -> tuple[pd.DataFrame, Floats]:
    X = rng.integers(2, size=(n_sets, 5))
    treated = np.array(means)[2 * X[:, 0] + X[:, 1]]
    expected = np.column_stack([treated, np.full(n_sets, 0.5 if binary else 0.0)])
    y = (rng.random((n_sets, 2)) < expected).astype(float) if binary else rng.normal(expected)
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(1, 6)]), y


def _fan_small(
    rng: np.random.Generator, *, groups: tuple[Any, Any], n_sets: int = 1000
) -> tuple[pd.DataFrame, Floats]:
    sizes = [n_sets // 2, n_sets - n_sets // 2]
    differences = [
        effect + spread * (rng.normal(size=n) if freedom is None else rng.standard_t(freedom, n))
        for n, (effect, spread, freedom) in zip(sizes, groups, strict=True)
    ]
    X = pd.DataFrame({"x1": np.repeat([1, 0], sizes), "x2": np.arange(n_sets) % 2})
    return X, np.concatenate(differences)


def _on_scale(
    rng: np.random.Generator, *, effect: str, ratios: tuple[float, float], n_sets: int = 2000
) -> Any:
    """The baseline rises fivefold with x2, and the ratio depends on x1 alone."""
    X = pd.DataFrame(rng.integers(2, size=(n_sets, 5)), columns=[f"x{j}" for j in range(1, 6)])
    factors = np.column_stack([np.array(ratios)[X["x1"]], np.ones(n_sets)])
    rates = (1 + 4 * X[["x2"]].to_numpy()) * factors
    if effect == "survival":
        times, ends = rng.exponential(4 / rates), rng.uniform(1, 4, rates.shape)
        return {"X": X, "y": np.minimum(times, ends), "event": times <= ends}
    if effect == "rate":
        return X, rng.poisson(0.3 * rates).astype(float)
    risks = 0.07 * rates if effect == "risk" else rates / (rates + 8)
    return X, (rng.random(rates.shape) < risks).astype(float)


_NAMED: dict[str, Callable[..., Any]] = {
    **{
        f"lsd_{kind}_{i}": partial(_lsd, means=means, binary=kind == "binary")
        for kind, situations in (("continuous", _CONTINUOUS), ("binary", _BINARY))
        for i, means in enumerate(situations, 1)
    },
    **{f"fan_small_{i}": partial(_fan_small, groups=g) for i, g in enumerate(_FAN_SMALL, 1)},
    **{
        f"{effect}_{kind}": partial(_on_scale, effect=effect, ratios=ratios)
        for effect in ("risk", "rate", "odds", "survival")
        for kind, ratios in (("equal", (1.5, 1.5)), ("modified", (1.2, 2.0)))
    },
}
DESIGNS = tuple(_NAMED)


def make_design(name: str, n_sets: int | None = None) -> Callable[[np.random.Generator], Any]:
    """A named design, at any size.

    Parameters
    ----------
    name : str
        "lsd_continuous_1" to "_5" and "lsd_binary_1" to "_5" are the situations in Table 1 of
        Lee, Small and Dominici: 2,000 pairs with five fair coins as covariates. "fan_small_1"
        to "_5" are Fan and Small's: 1,000 pairs with two binary covariates.
        "risk_equal", "rate_equal", "odds_equal" and "survival_equal" have 2,000 pairs and a ratio
        of 1.5 for everyone on that scale, while the baseline varies fivefold. With "_modified" in
        place of "_equal", the ratio is 1.2 or 2.
    n_sets : int, optional
        The number of pairs; by default the paper's.

    Returns
    -------
    callable
        It takes a NumPy generator and returns ``(X, y)`` with a row per pair; for survival, a
        dict of ``X``, ``y`` and ``event``.

    Examples
    --------
    >>> import numpy as np
    >>> X, y = make_design("lsd_binary_2", n_sets=500)(np.random.default_rng(0))
    >>> X.shape, y.shape
    ((500, 5), (500, 2))
    """
    if name not in DESIGNS:
        raise InputError(f"There is no design called {name!r}; the names are {', '.join(DESIGNS)}.")
    if n_sets is None:
        return partial(_NAMED[name])
    check_whole("n_sets", n_sets, 2)
    return partial(_NAMED[name], n_sets=n_sets)
