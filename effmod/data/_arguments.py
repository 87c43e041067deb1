"""The estimators' arguments: checks, seeds, and their spelling as code."""

import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from effmod.data._errors import InputError

_GLOBAL_STREAM = threading.RLock()


def is_whole(value: Any) -> bool:
    """Whether the value is an integer and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, lowest: int, highest: int | None = None) -> None:
    """Refuse a setting that is not a whole number within its limits."""
    if not is_whole(value) or value < lowest or (highest is not None and value > highest):
        limits = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {limits}; got {value!r}.")


def resolve_seed(random_state: Any) -> int:
    """Turn `random_state` into an integer seed, drawing one where there is none."""
    if random_state is None:
        return secrets.randbits(31)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    check_whole("random_state", random_state, 0, 2**32 - 1)
    return int(random_state)


def random_stream(random_state: Any, purpose: str) -> np.random.Generator:
    """A stream for one purpose, unrelated to `default_rng(seed)`, which may have made the data."""
    return np.random.default_rng([resolve_seed(random_state), int.from_bytes(purpose.encode())])


def fill_in(target: Any, **settings: int) -> None:
    """Give the settings to every estimator and splitter within that has them as None."""
    for part in parts_of(target):
        for name, value in list(getattr(part, "__dict__", {}).items()):
            if value is None and name in settings:
                setattr(part, name, settings[name])


def parts_of(target: Any) -> Iterator[Any]:
    """Every estimator and splitter within that is not frozen.

    `get_params` would miss splitters, EconML's estimators and the candidates of a search.
    """
    if isinstance(target, list | tuple | dict):
        for item in target.values() if isinstance(target, dict) else target:
            yield from parts_of(item)
    elif not isinstance(target, type | FrozenEstimator) and (
        hasattr(target, "fit") or hasattr(target, "split")
    ):
        yield target
        for name, value in list(getattr(target, "__dict__", {}).items()):
            if not name.startswith("_") and not name.endswith("_"):
                yield from parts_of(value)


def described(estimator: Any) -> str:
    """An estimator as code on one line, without the memory addresses of any functions in it."""
    with config_context(print_changed_only=True):
        in_full = isinstance(estimator, BaseEstimator) and not hasattr(estimator, "split")
        text = estimator.__repr__(N_CHAR_MAX=10_000) if in_full else repr(estimator)
    return re.sub(r"\s*\n\s*", " ", re.sub(r" at 0x[0-9A-Fa-f]+", "", text))


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Seed NumPy's global stream for estimators that draw from it, and then put it back."""
    with _GLOBAL_STREAM:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
