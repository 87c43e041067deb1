"""Discover subgroups on one part of the sets and test them on the rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import validate_data

from effmod.data._arguments import described, resolve_seed
from effmod.data._covariates import Table, as_table
from effmod.data._errors import InputError, Note, counted
from effmod.data._provenance import declared_dishonest
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.discovery._cate import CATEDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree import changed, route, rules_of, split_comparisons
from effmod.estimators._base import TreeModel, as_code, rule_notes, tree_inputs
from effmod.estimators._parts import split_sets
from effmod.estimators._rematch import SUGGESTIVE, between, failure_note, rechecker
from effmod.estimators._sample import Sample
from effmod.estimators._steps import Proposal, discover, locate, raised_nodes
from effmod.estimators._submax import SubmaxTest, chooser_of, fit_on_sets, settings_of
from effmod.inference._analysis import Analysis
from effmod.inference._claims import SplitTest
from effmod.inference._estimates import Contrast
from effmod.inference.measures._choice import Chooser
from effmod.result._fit import TreeOrigin
from effmod.result._result import Result, result_of


class SubgroupDiscovery(TreeModel):
    """Discover subgroups on one part of the matched sets, and test them on the holdout.

    This is the de novo method of Lee, Small and Dominici. The discoverer sees only the discovery
    part, with a row per set and the treated-minus-control differences as its y, or for subgroups
    of people a row and a pseudo-effect for each person. So however it searches, the test keeps its
    level.

    Parameters
    ----------
    discoverer : estimator or list, optional
        By default ``CausalTreeDiscoverer()``. Also a Pipeline that ends in a discoverer, a search
        such as `GridSearchCV` over one, a frozen one, a `SubgroupTree`, or a list of these, of
        which the first with the most leaves is kept. Any ``random_state`` or ``n_holdout`` inside
        that is None is filled in.
    test : SubmaxTest, optional
        By default ``SubmaxTest()``.
    effect, horizon, subgroups_of
        As for `SubmaxTest`, and passed to `test`. It is an error if that says otherwise.
    splitter : scikit-learn splitter, optional
        By default ``HonestSplit(discovery_size=0.25)``. It splits sets, which with a row per
        person are in the order of their labels. The training part of its first split discovers,
        and the test part is the holdout.
    adjust : "auto", regressor or None, default="auto"
        Where members of a set differ on a covariate, take a baseline from the outcomes; see
        `predict_baseline`. The discovery part has its own, which never sees the holdout's
        outcomes. None tests the outcomes as they are.
    random_state : int, optional
        The seed. Left out, one is drawn and kept in `seed_`. Choose it before seeing results:
        trying seeds until one rejects voids the p-value.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups, with rules worded to cover both parts.
    discoverer_ : estimator
        The discoverer, fitted on the discovery part.
    test_ : SubmaxTest
        The test, fitted on the holdout.
    discovery_index_, holdout_index_ : ndarray
        The row positions in X of the two parts.
    pvalue_ : float
        The bound on the p-value.
    reject_ : bool
        The test's decision.
    effect_ : str
        The effect measure. For any but the shift, the tree is grown on the sets' residuals on that
        scale, whatever the discoverer's `target`.
    seed_ : int
        The `random_state` that repeats this fit.
    n_sets_ : int
        The number of sets in both parts together.
    notes_ : list of str
        What was left out, and whatever else a reader of the results must know.

    Notes
    -----
    With a row per set, the discoverer's X never depends on who was treated. A number is the mean of
    the members that have a value. A factor is their shared level, or ``(members differ)``, a name
    that the data must not use. NumPy's global stream is seeded for steps that draw from it, and put
    back afterwards. With `cluster`, a splitter of groups gets the clusters, and a discovery set
    that shares one with the holdout is left out.

    References
    ----------
    Lee, Small and Dominici, "Discovering effect modification and randomization inference in air
    pollution studies".

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"male": rng.integers(2, size=2000), "age": rng.integers(20, 80, 2000)})
    >>> differences = rng.normal(loc=X["male"])
    >>> model = SubgroupDiscovery(random_state=0).fit(X, differences)
    >>> model.tree_.features_used[0], model.reject_
    ('male', True)
    """

    def __init__(
        self,
        discoverer: Any = None,
        test: Any = None,
        *,
        effect: str = "auto",
        horizon: float | None = None,
        subgroups_of: str = "auto",
        splitter: Any = None,
        adjust: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.discoverer = discoverer
        self.test = test
        self.effect = effect
        self.horizon = horizon
        self.subgroups_of = subgroups_of
        self.splitter = splitter
        self.adjust = adjust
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
        """Split the sets, discover on one part and test on the other.

        Parameters
        ----------
        X : table
            Covariates measured before treatment, with a row per set or a row per person.
        y : array-like
            With a row per set, the treated-minus-control differences, or the outcomes with the
            treated first and NaN for padding. With a row per person, the outcomes.
        treatment, matched_set : array-like, optional
            With a row per person, who was treated and each row's set. Keep the unmatched in,
            with a missing label: the baseline learns from them.
        event : array-like, shaped like y, optional
            Where y holds times: true or 1 where the event was seen, and 0 for censoring.
        cluster : array-like, optional
            Each row's site, where people in one site are not independent. Sets may cross sites.
        sampling_weight : array-like, optional
            How many people of the population each row stands for. Not a matching weight.
        exposure : array-like, optional
            Where y holds counts, each row's time at risk. The effect is then a rate ratio.
        """
        choose, table = self._chooser(), as_table(X)
        people = {"treatment": treatment, "matched_set": matched_set, "event": event}
        people |= {"cluster": cluster, "sampling_weight": sampling_weight, "exposure": exposure}
        return self._fit_sample(table, y, Sample.of(table, y, choose, self.adjust, **people))

    def _chooser(self) -> Chooser:
        return chooser_of(configured_test(self, SubmaxTest()))

    def _fit_sample(self, table: Table, y: Any, sample: Sample) -> Self:
        validate_data(self, table, y, skip_check_array=True)
        self._fit(sample.with_covariates(table), configured_test(self, SubmaxTest()))
        self._notice(sample.as_cohort(table), sample.sets)
        return self

    def _fit(self, sample: Sample, test: SubmaxTest, *, directed: bool = False) -> Self:
        """If `directed`, the profile calibration tests a node only the way that it was found."""
        self.seed_ = seed = resolve_seed(self.random_state)
        first, second = split_sets(self.splitter, sample, seed)
        discovery, holdout = sample.apart(first), sample.take(second)
        proposal = discover(self.discoverer, discovery, len(second), seed)
        grown_on = proposal.tree.grown_on
        if not proposal.frozen:
            grown_on += (sample.sets.fingerprint(),)
        elif any(part.sets.fingerprint() in grown_on for part in (sample, holdout)):
            holdout = replace(holdout, sets=declared_dishonest(holdout.sets))
        raised = raised_nodes(proposal, discovery) if directed else None
        if holdout.rematch and holdout.measure.of_people:
            inputs = tree_inputs(holdout.table, proposal.transformers, proposal.names)
            holdout = _with_spare(holdout, discovery, directed)
            holdout = holdout.matched_within(route(proposal.tree, *inputs))
        proposal, members = locate(proposal, holdout)
        tree = changed(proposal.tree, grown_on=grown_on)
        self.test_ = clone(test)
        owners = holdout.sets.owners if tree.of_people else None
        subgroups = Subgroups.of(members, rules_of(tree)[1:], owners)
        analysis = Analysis(holdout.sets, subgroups, holdout.measure, settings_of(test), raised)
        splits = SplitTest(analysis, split_comparisons(tree))
        if tree.of_people:
            # The check is at the level of the whole analysis, of which a half has a half.
            checked = _rechecked(holdout, proposal, splits, 0.5 if directed else 1.0)
            fit_on_sets(self.test_, holdout, *checked)
        else:
            fit_on_sets(self.test_, holdout, splits)

        self.discoverer_, self.tree_ = proposal.discoverer, changed(tree)
        self._transformers, self._tree_inputs = proposal.transformers, proposal.names
        self.discovery_index_, self.holdout_index_ = (
            index
            if part.sets.rows is None or sample.origin is not None
            else np.sort(part.sets.rows)
            for index, part in ((first, discovery), (second, holdout))
        )
        tested, n_used = result_of(self.test_), len(first) + len(second)
        notes = _notes(proposal, sample.sets, n_used, tested.notes)
        fit = replace(tested.deciding, tree=tree, origin=self._origin(proposal), notes=notes)
        code = code_of_discovery(
            type(self).__name__, self, tested.code, splitter=self.splitter, random_state=seed
        )
        self._keep(Result((fit,), n_used, notes, code, seed))
        return self

    def _origin(self, proposal: Proposal) -> TreeOrigin:
        given, splitter, found = self.discoverer, self.splitter, proposal.grower
        parameters = {} if found is None else found.get_params(deep=False)
        inside = (
            "pipeline" if isinstance(self.discoverer_, Pipeline) else "search over its settings"
        )
        source = None
        if isinstance(found, CATEDiscoverer):
            source = "causal forest" if found.estimator is None else type(found.estimator).__name__
        return TreeOrigin(
            name=None if found is None else type(found).__name__,
            parameters={
                k: v for k, v in parameters.items() if v is None or isinstance(v, str | Real)
            },
            source=source,
            inside=None if found is self.discoverer_ else inside,
            n_candidates=len(given) if isinstance(given, list | tuple) else 1,
            splitter=None if isinstance(splitter, HonestSplit | None) else type(splitter).__name__,
        )


def _with_spare(holdout: Sample, discovery: Sample, halved: bool) -> Sample:
    """The holdout with only those of the unmatched whom its new match may use.

    They share no cluster with the discovery part. Of two halves, each takes its own.
    """
    cohort, own, other = holdout.cohort, holdout.sets.rows, discovery.sets.rows
    assert cohort is not None
    assert own is not None
    assert other is not None
    cohort = cohort.without_clusters_of(other)
    if halved:
        sums = [int(cohort.content[rows].sum()) for rows in (own, other)]
        ours = cohort.content[cohort.unmatched] % 2 == (sums[0] < sums[1])
        cohort = replace(cohort, unmatched=cohort.unmatched[ours])
    return replace(holdout, cohort=cohort)


def _rechecked(
    holdout: Sample, proposal: Proposal, splits: SplitTest, share: float
) -> tuple[SplitTest, float, list[Note]]:
    """Hold the splits that pass, and the two nodes that carry the overall test, to a new match."""
    analysis, alpha = splits.analysis, splits.alpha
    if not len(analysis.sizes) or analysis.test(1.0).pvalue > max(alpha, share * SUGGESTIVE):
        return splits, 0.0, []
    inputs = tree_inputs(holdout.table, proposal.transformers, proposal.names)
    recheck, notes = rechecker(holdout, proposal.tree, inputs), []

    def pvalue(first: int, second: int) -> float:
        sides = analysis.estimate(first), analysis.estimate(second)
        found = recheck(first + 1, second + 1, partial(Contrast, *sides, analysis.axis.centre))
        if share * found > alpha:
            names = analysis.subgroups.names
            notes.append(failure_note(between(names[first], names[second]), found))
        return share * found

    rechecks = {k: pvalue(*splits.comparisons[k][1:]) for k in splits.passing(1.0)}
    high, low = analysis.minimum(1.0)[0].counted.argmax(axis=1).tolist()
    compared = analysis.settings.constant_effect and high != low
    return replace(splits, rechecks=rechecks), pvalue(low, high) if compared else 0.0, notes


def configured_test(model: Any, default: SubmaxTest) -> SubmaxTest:
    """A copy of a discovery's test, with the discovery's own settings for it."""
    test = default if model.test is None else model.test
    settings_of(test)
    test = clone(test)
    for name, unset in (("effect", "auto"), ("horizon", None), ("subgroups_of", "auto")):
        own, theirs = getattr(model, name), getattr(test, name)
        if np.ndim(own) or np.ndim(theirs):
            raise InputError(f"{name} must be one value; got {own if np.ndim(own) else theirs!r}.")
        if own == unset:
            continue
        if theirs not in (unset, own):
            raise InputError(
                f"{name}={own!r}, but the test has {name}={theirs!r}. Give it in one place."
            )
        test.set_params(**{name: own})
    return test


def _notes(
    proposal: Proposal, sets: MatchedSets, n_used: int, of_test: Sequence[str]
) -> tuple[str, ...]:
    notes: list[str] = []
    if unused := sets.n_sets - n_used:
        why = "" if sets.cluster is None else ", as no cluster may be in both parts"
        notes.append(Note(f"The splitter left out {counted(unused, 'set')}{why}.", "left_out"))
    notes += sets.notes
    if proposal.frozen:
        text = (
            "The tree was fixed beforehand, so the discovery part went unused. "
            "make_pipeline(tree, SubmaxTest()) tests it on all the sets."
        )
        notes.append(Note(text))
    if proposal.transformers:
        notes.append(Note("The rules refer to the columns as the pipeline transformed them."))
    notes += [*rule_notes(proposal.tree, "the discovery part"), *of_test]
    if proposal.tree.n_leaves == 1:
        text = (
            "The tree has no split, so there were no subgroups to test and the p-value is 1. "
            "That is not evidence that the effect is the same for everyone."
        )
        notes.append(Note(text))
    return tuple(dict.fromkeys(notes))


def code_of_discovery(name: str, fit: Any, test: str, **others: Any) -> str:
    """An estimator as code; `fit` is the SubgroupDiscovery that it is, or its first half."""
    discoverer = fit.discoverer_ if fit.discoverer is None else fit.discoverer
    spelled = {key: described(value) for key, value in others.items() if value is not None}
    spelled["adjust"] = described(fit.adjust)
    return as_code(name, {"discoverer": described(discoverer), "test": test, **spelled})
