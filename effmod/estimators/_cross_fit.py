"""Let each half of the sets propose subgroups for the other half to test."""

from collections.abc import Iterator
from math import isqrt
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.parallel import delayed
from sklearn.utils.validation import validate_data

from effmod._parallel import run_jobs
from effmod.data._arguments import check_whole, random_stream, resolve_seed
from effmod.data._covariates import Table, as_table
from effmod.data._design import DESIGN
from effmod.data._sets import MatchedSets
from effmod.discovery._cart import CARTDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.estimators._base import ReportMixin
from effmod.estimators._discovery import SubgroupDiscovery, code_of_discovery, configured_test
from effmod.estimators._parts import honest_parts
from effmod.estimators._sample import Sample
from effmod.estimators._submax import SubmaxTest, chooser_of, code_of_test, settings_of
from effmod.inference.measures._choice import Chooser
from effmod.result._result import Result, result_of

MAX_REPEATS = 1_000


class CrossFitDiscovery(ReportMixin, BaseEstimator):
    """Test for effect modification with every set used both to discover and to confirm.

    Each half proposes a tree for the other half to test, and the smaller p-value is doubled.
    Under the profile calibration, a half also proposes which subgroups lie above the rest, and
    the overall test looks only that way. It gives two trees rather than one. It has more power than
    `SubgroupDiscovery`, and usually less than `SubmaxTree`.

    Parameters
    ----------
    discoverer : estimator or list, optional
        As for `SubgroupDiscovery`. By default ``CARTDiscoverer(max_leaves=8, cv=5)``, with at
        least √n of the n sets in a leaf (and at least 20).
    test : SubmaxTest, optional
        By default ``SubmaxTest(calibration="profile")``. Its `alpha` is the total level.
    effect, horizon, subgroups_of
        As for `SubmaxTest`, and passed to `test`. It is an error if that says otherwise.
    adjust : "auto", regressor or None, default="auto"
        As for `SubgroupDiscovery`.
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
        The halves' p-values, merged.
    reject_ : bool
        Whether that is at most the total level.
    halves_ : list of SubgroupDiscovery
        Two for each split. Each is tested at half of `alpha`, and of `ci_alpha`. The tables
        and plots of a tree belong to these, as in ``model.halves_[0].plot_tree()``.
    effect_, seed_, n_sets_, notes_
        As for `SubgroupDiscovery`.

    References
    ----------
    Zhao, Small and Rosenbaum, "Cross-screening in observational studies that test many hypotheses".

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"male": rng.integers(2, size=1000), "age": rng.integers(20, 80, 1000)})
    >>> model = CrossFitDiscovery(random_state=0).fit(X, rng.normal(loc=X["male"]))
    >>> model.reject_, float(model.feature_table().loc["male", "confirmed"])
    (True, 1.0)
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["treatment", "matched_set", "event", *DESIGN], True
    )

    def __init__(
        self,
        discoverer: Any = None,
        test: Any = None,
        *,
        effect: str = "auto",
        horizon: float | None = None,
        subgroups_of: str = "auto",
        adjust: Any = "auto",
        n_repeats: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.discoverer = discoverer
        self.test = test
        self.effect = effect
        self.horizon = horizon
        self.subgroups_of = subgroups_of
        self.adjust = adjust
        self.n_repeats = n_repeats
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        event: Any = None,
        cluster: Any = None,
        sampling_weight: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Fit both halves of every split. The arguments are those of `SubgroupDiscovery.fit`."""
        choose, table = self._chooser(), as_table(X)
        people = {"treatment": treatment, "matched_set": matched_set, "event": event}
        people |= {"cluster": cluster, "sampling_weight": sampling_weight, "exposure": exposure}
        sample = Sample.of(table, y, choose, self.adjust, self.n_jobs, **people)
        return self._fit_sample(table, y, sample)

    def _chooser(self) -> Chooser:
        check_whole("n_repeats", self.n_repeats, 1, MAX_REPEATS)
        return chooser_of(configured_test(self, SubmaxTest(calibration="profile")))

    def _fit_sample(self, table: Table, y: Any, sample: Sample) -> Self:
        test = configured_test(self, SubmaxTest(calibration="profile"))
        seed, whole = resolve_seed(self.random_state), settings_of(test)
        test = clone(test).set_params(alpha=whole.alpha / 2, ci_alpha=whole.ci_alpha / 2)
        sample, n_sets = sample.with_covariates(table), sample.sets.n_sets
        discoverer = self.discoverer
        if discoverer is None:
            # Every extra node raises κ, and CART prunes harder than the causal tree.
            discoverer = CARTDiscoverer(max_leaves=8, cv=5, min_sets_leaf=max(20, isqrt(n_sets)))
        halves = [
            SubgroupDiscovery(discoverer, test, splitter=half, adjust=self.adjust, random_state=own)
            for own in random_stream(seed, "repeat").integers(2**31, size=self.n_repeats).tolist()
            for half in _both_ways(sample.sets, own)
        ]
        jobs = (delayed(half._fit)(sample, test, directed=True) for half in halves)
        self.halves_ = run_jobs(jobs, self.n_jobs, "Cross-fitting", len(halves))
        for model in (self, *self.halves_):
            validate_data(model, table, y, skip_check_array=True)
        parts = tuple(result_of(half).fits[0] for half in self.halves_)
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        whole_test = code_of_test(whole, parts[0].measure)
        code = code_of_discovery(
            type(self).__name__,
            self.halves_[0],
            whole_test,
            n_repeats=self.n_repeats,
            random_state=seed,
        )
        self.seed_ = seed
        self._keep(Result(parts, n_sets, notes, code, seed))
        self._notice(sample.as_cohort(table), sample.sets)
        return self

    def feature_table(self) -> pd.DataFrame:
        """How much a finding depends on the split.

        Returns
        -------
        DataFrame
            A row per covariate that some tree split on. `used` is the share of the halves whose
            tree did. `confirmed` is the share in which such a split was confirmed, as in the
            half's `split_table`. The shares describe the
            runs; they are not p-values for a covariate.
        """
        return result_of(self).features.copy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        half = SubgroupDiscovery().__sklearn_tags__()
        tags.input_tags, tags.target_tags = half.input_tags, half.target_tags
        return tags


def _both_ways(sets: MatchedSets, seed: int) -> Iterator[PredefinedSplit]:
    """One split into random halves, with each in turn as the discovery part."""
    halves = honest_parts(HonestSplit(discovery_size=0.5, random_state=seed), sets)
    for holdout in halves[::-1]:
        folds = np.full(sets.n_sets, -1)
        folds[holdout] = 0
        yield PredefinedSplit(folds)
