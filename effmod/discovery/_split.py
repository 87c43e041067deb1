"""The split into a discovery part and a holdout."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator

from effmod.data._arguments import is_whole, random_stream
from effmod.data._columns import check_aligned, set_codes
from effmod.data._errors import InputError, counted
from effmod.data._types import Ints


class HonestSplit(BaseCrossValidator, BaseEstimator):
    """Split matched sets at random, once, into a discovery part and a holdout.

    The split never reads an outcome or a covariate.

    Parameters
    ----------
    discovery_size : float or int, default=0.25
        The share of the sets that go to discovery, or their number.
    random_state : int, optional
        The seed. Left out, `SubgroupDiscovery` supplies its own.

    Examples
    --------
    >>> import numpy as np
    >>> discovery, holdout = next(HonestSplit(random_state=0).split(np.zeros((100, 1))))
    >>> len(discovery), len(holdout)
    (25, 75)
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(self, *, discovery_size: float = 0.25, random_state: Any = None) -> None:
        self.discovery_size = discovery_size
        self.random_state = random_state

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the row positions of the discovery part and of the holdout.

        Parameters
        ----------
        X : table
            Only its number of rows is used.
        y : ignored
        groups : array-like, optional
            Each row's matched set, where X has a row per person. Sets stay whole, and rows
            without a label are in neither part.
        """
        check_aligned(X=X, groups=groups)
        if groups is None:
            part = self._parts(X.shape[0] if hasattr(X, "shape") else len(X))
        else:
            codes, labels = set_codes(groups)
            part = np.append(self._parts(len(labels)), -1)[codes]
        yield np.flatnonzero(part == 0), np.flatnonzero(part == 1)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return 1."""
        return 1

    def _parts(self, n_sets: int) -> Ints:
        size: Any = self.discovery_size
        if is_whole(size) and size >= 1:
            n_discovery = int(size)
        elif isinstance(size, Real) and 0 < float(size) < 1:
            n_discovery = round(float(size) * n_sets)
        else:
            raise InputError(
                f"discovery_size must be a share between 0 and 1 or a number of sets; got {size!r}."
            )
        if not 0 < n_discovery < n_sets:
            raise InputError(
                f"Too few sets to split: discovery_size={size!r} of {counted(n_sets, 'set')} "
                f"(n_samples={n_sets}) leaves one part empty."
            )
        part = np.ones(n_sets, dtype=np.int8)
        part[:n_discovery] = 0
        random_stream(self.random_state, "split").shuffle(part)
        return part
