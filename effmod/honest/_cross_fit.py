"""Let each half of the sets propose subgroups for the other half to test."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod._progress import progress
from effmod.data._covariates import as_table
from effmod.data._errors import InputError
from effmod.data._sets import matched_sets
from effmod.data._types import Ints
from effmod.discovery._cart import CARTDiscoverer
from effmod.discovery._settings import check_whole, random_stream, resolve_seed
from effmod.discovery._split import HonestSplit
from effmod.honest._discovery import SubgroupDiscovery
from effmod.inference._reporting import ReportMixin
from effmod.inference._submax import SubmaxTest

MAX_REPEATS = 1_000


@dataclass
class Half:
    """A splitter into random halves, either of which may be the discovery part."""

    seed: int
    swapped: bool

    def split(self, X: Any, y: Any = None) -> Iterator[tuple[Ints, Ints]]:
        one, other = next(HonestSplit(discovery_size=0.5, random_state=self.seed).split(X))
        yield (other, one) if self.swapped else (one, other)


class DirectedDiscovery(SubgroupDiscovery):
    """A half of a cross-fit: the discovery part proposes each subgroup's direction too."""

    _directed = True


class CrossFitDiscovery(ReportMixin, BaseEstimator):
    """Test for effect modification with every set used both to discover and to confirm.

    Each half proposes a tree for the other half to test, and the smaller p-value is doubled.
    Under the profile calibration, a half also proposes which subgroups lie above the rest, and
    the overall test looks only that way. This is effmod's most powerful test. It gives two trees
    rather than one.

    Parameters
    ----------
    discoverer : estimator or list, optional
        As for `SubgroupDiscovery`. By default ``CARTDiscoverer(max_leaves=8, cv=5)``, with at
        least √n of the n sets in a leaf (and at least 20).
    test : SubmaxTest, optional
        By default ``SubmaxTest(calibration="profile")``. Its `alpha` is the total level.
    n_repeats : int, default=1
        The number of random splits. Of the 2R p-values from R splits, the R-th smallest is
        doubled. That is Rüger's rule, which holds under any dependence.
    n_jobs : int, optional
        Jobs for joblib. The result does not depend on it.
    random_state : int, optional
        The seed. Left out, one is drawn and kept in `seed_`.

    Attributes
    ----------
    pvalue_ : float
    reject_ : bool
    halves_ : list of SubgroupDiscovery
        Two for each split. Each is tested at half of `alpha`, and of `ci_alpha`.
    seed_, n_sets_, notes_
        As for `SubgroupDiscovery`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"male": rng.integers(2, size=1000), "age": rng.integers(20, 80, 1000)})
    >>> model = CrossFitDiscovery(random_state=0).fit(X, rng.normal(loc=X["male"]))
    >>> model.reject_, float(model.feature_table().loc["male", "confirmed"])
    (True, 1.0)
    """

    __metadata_request__fit: ClassVar = {"treatment": True, "matched_set": True}

    def __init__(
        self,
        discoverer: Any = None,
        test: Any = None,
        *,
        n_repeats: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.discoverer = discoverer
        self.test = test
        self.n_repeats = n_repeats
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Fit both halves of every split. The arguments are those of `SubgroupDiscovery.fit`."""
        check_whole("n_repeats", self.n_repeats, 1, MAX_REPEATS)
        seed, test, table = resolve_seed(self.random_state), self._test_of_a_half(), as_table(X)
        n_sets = matched_sets(table, y, treatment, matched_set).n_sets
        discoverer = self.discoverer
        if discoverer is None:
            # Every extra node raises κ, and CART prunes harder than the causal tree.
            discoverer = CARTDiscoverer(max_leaves=8, cv=5, min_sets_leaf=max(20, isqrt(n_sets)))
        halves = [
            DirectedDiscovery(discoverer, test, splitter=Half(own, swapped), random_state=own)
            for own in random_stream(seed, "repeat").integers(2**31, size=self.n_repeats).tolist()
            for swapped in (False, True)
        ]
        fitted = Parallel(n_jobs=self.n_jobs, return_as="generator")(
            delayed(half.fit)(table, y, treatment=treatment, matched_set=matched_set)
            for half in halves
        )
        self.halves_ = list(progress(fitted, "Cross-fitting", total=len(halves)))
        validate_data(self, table, y, skip_check_array=True)
        deciding = sorted(self.halves_, key=lambda half: half.pvalue_)[self._rank]
        self.pvalue_, self.reject_ = min(1.0, 2 * deciding.pvalue_), deciding.reject_
        self.seed_, self.n_sets_ = seed, n_sets
        self.notes_ = list(dict.fromkeys(note for half in self.halves_ for note in half.notes_))
        return self

    def _test_of_a_half(self) -> SubmaxTest:
        test = SubmaxTest(calibration="profile") if self.test is None else self.test
        if not isinstance(test, SubmaxTest):
            raise InputError(f"test must be a SubmaxTest; got a {type(test).__name__}.")
        whole = test._settings()
        return clone(test).set_params(alpha=whole.alpha / 2, ci_alpha=whole.ci_alpha / 2)

    @property
    def _rank(self) -> int:
        """The position, from the most significant, of the half that decides."""
        return len(self.halves_) // 2 - 1

    def scan(self, gammas: Any) -> pd.DataFrame:
        """The merged `pvalue` and `reject` at each Γ, with the deciding half's other figures."""
        check_is_fitted(self, "halves_")
        first = self.halves_[0].scan(gammas)
        scans = [first, *(half.scan(first.index) for half in self.halves_[1:])]
        order = np.argsort([scan["pvalue"] for scan in scans], axis=0, kind="stable")
        merged = pd.concat(scans).iloc[order[self._rank] * len(first) + np.arange(len(first))]
        return merged.assign(pvalue=np.minimum(2 * merged["pvalue"], 1.0))

    def sensitivity_value(self) -> float:
        """The largest Γ at which the merged test rejects; NaN if it does not at Γ = 1."""
        check_is_fitted(self, "halves_")
        return float(-np.sort([-half.sensitivity_value() for half in self.halves_])[self._rank])

    def feature_table(self) -> pd.DataFrame:
        """How much a finding depends on the split.

        Returns
        -------
        DataFrame
            A row per covariate that some tree split on. `used` is the share of the halves whose
            tree did. `confirmed` is the share in which the half's test rejected, and so did a
            test of one such split's two sides against each other. The shares describe the
            runs; they are not p-values for a covariate.
        """
        check_is_fitted(self, "halves_")
        rows = [
            (name, 1.0, float(name in confirmed))
            for half in self.halves_
            for confirmed in [_confirmed_features(half)]
            for name in half.tree_.features_used
        ]
        table = pd.DataFrame(rows, columns=["covariate", "used", "confirmed"])
        shares = table.groupby("covariate").sum().astype(float) / len(self.halves_)
        return shares.sort_values(["confirmed", "used"], ascending=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        half = SubgroupDiscovery().__sklearn_tags__()
        tags.input_tags, tags.target_tags = half.input_tags, half.target_tags
        return tags


def _confirmed_features(half: SubgroupDiscovery) -> set[str]:
    """The covariates of the splits whose two sides differ on the holdout."""
    if not half.reject_:
        return set()
    parents = half.tree_.nodes["parent"].to_numpy()
    return {
        split.column
        for node, split in enumerate(half.tree_.splits)
        if split and half.test_._differ(np.flatnonzero(parents[1:] == node))
    }
