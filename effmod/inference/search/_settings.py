"""The test's settings, checked once."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from effmod.data._errors import InputError, check_choice
from effmod.inference.effects._bounds import SIDES

MAX_GAMMA = 1e6


@dataclass(frozen=True)
class Settings:
    null: str
    alternative: str
    gamma: float
    alpha: float
    ci_alpha: float
    calibration: str

    def __post_init__(self) -> None:
        check_choice("null", self.null, ("constant_effect", "no_effect"))
        check_choice("alternative", self.alternative, tuple(SIDES))
        check_choice("calibration", self.calibration, ("bound", "profile"))
        checked_gamma(self.gamma)
        if not (isinstance(self.alpha, Real) and 0 < self.alpha < 1):
            raise InputError(f"alpha must lie between 0 and 1; got {self.alpha!r}.")
        limit = self.alpha if self.constant_effect else 1
        if not (isinstance(self.ci_alpha, Real) and 0 <= self.ci_alpha < limit):
            raise InputError(
                f"ci_alpha is a part of alpha, so it must be at least 0 and below {self.alpha}; "
                f"got {self.ci_alpha!r}."
            )

    @property
    def constant_effect(self) -> bool:
        return self.null == "constant_effect"

    @property
    def sides(self) -> tuple[int, ...]:
        return SIDES[self.alternative]


def checked_gamma(gamma: Any) -> float:
    if not (isinstance(gamma, Real) and 1 <= float(gamma) <= MAX_GAMMA):
        raise InputError(
            f"gamma (Γ) must be a number from 1 (no bias) to {MAX_GAMMA:,.0f}; got {gamma!r}."
        )
    return float(gamma)


def as_list(values: Any) -> list[Any]:
    """One value or any iterable of them, as a list."""
    if isinstance(values, np.ndarray):
        return values.ravel().tolist()
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def checked_gammas(gammas: Any) -> list[float]:
    return [checked_gamma(gamma) for gamma in as_list(gammas)]
