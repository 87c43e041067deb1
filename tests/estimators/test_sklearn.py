"""scikit-learn's estimator checks, for every estimator."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from econml.metalearners import TLearner
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.utils import estimator_checks

import effmod
from effmod import (
    CARTDiscoverer,
    CATEDiscoverer,
    CausalTreeDiscoverer,
    CrossFitDiscovery,
    FactorSubgroups,
    HonestSplit,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubgroupTree,
    SubmaxTest,
    SubmaxTree,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::effmod.EffmodWarning"),
    pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names"),
]

# The checks fit on as few as ten rows, where the default leaf size allows no split.
SMALL = {"min_sets_leaf": 2, "max_leaves": 3, "random_state": 0}


class ThresholdedSubmaxTest(SubmaxTest):
    """Turns the checks' X into 0/1 columns, so that they reach the rest of `fit`."""

    def fit(self, X, y, *, treatment=None, matched_set=None, baseline=None, event=None):
        if sparse.issparse(X):
            X = (X.tocsr() > 0.7).asformat(X.format)
        elif isinstance(X, pd.DataFrame):
            X = X.gt(X.mean())
        elif (values := np.asarray(X)).size and values.dtype.kind != "c":
            values = values.astype(float)
            X = np.where(np.isfinite(values), values > np.median(values, axis=0), values)
        return super().fit(X, y, treatment=treatment, matched_set=matched_set)


class ParityMatcher(OptimalMatcher):
    """Turns the checks' y into a treatment, so that they reach the rest of `fit`."""

    def fit(self, X, y):
        return super().fit(X, _parity(y))

    def fit_predict(self, X, y):
        return super().fit_predict(X, y)


class QuickLearner(TLearner):
    def __repr__(self):
        # Parallel workers must agree on the tests' names, so these may hold no memory address.
        return "TLearner"


def _parity(y):
    return None if y is None else np.real(np.asarray(y)).astype(int) % 2


ESTIMATORS = [
    CARTDiscoverer(**SMALL),
    CausalTreeDiscoverer(**SMALL),
    CATEDiscoverer(QuickLearner(models=LinearRegression()), **SMALL),
    FactorSubgroups(),
    SubgroupDiscovery(
        CausalTreeDiscoverer(**SMALL), splitter=HonestSplit(discovery_size=0.5), random_state=0
    ),
    CrossFitDiscovery(CausalTreeDiscoverer(**SMALL), random_state=0),
    SubmaxTree(min_sets_leaf=2, max_leaves=3),
    SubmaxTest(),
    ThresholdedSubmaxTest(),
    OptimalMatcher(),
    ParityMatcher(),
]

NOT_SUBGROUPS, NOT_A_TREATMENT = "must hold only 0 and 1", "The treatment"
REFUSED_BY_BOTH = [
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_dtype_object",
    "check_estimators_dtypes",
    "check_estimators_fit_returns_self",
    "check_estimators_overwrite_params",
    "check_f_contiguous_array_estimator",
    "check_fit2d_1feature",
    "check_fit2d_predict1d",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in_after_fitting",
    "check_positive_only_tag_during_fit",
    "check_readonly_memmap_input",
]
# The checks whose made-up data must be refused, with the words of the refusal. The subclasses above
# pass the same checks on data that is valid.
REFUSALS = {
    SubmaxTest: dict.fromkeys(
        [
            *REFUSED_BY_BOTH,
            "check_dataframe_column_names_consistency",
            "check_estimator_sparse_array",
            "check_estimator_sparse_matrix",
            "check_estimator_sparse_tag",
            "check_estimators_nan_inf",
            "check_estimators_pickle",
            "check_fit2d_1sample",
            "check_fit_check_is_fitted",
            "check_fit_idempotent",
            "check_n_features_in",
            "check_pipeline_consistency",
        ],
        NOT_SUBGROUPS,
    ),
    OptimalMatcher: dict.fromkeys([*REFUSED_BY_BOTH, "check_complex_data"], NOT_A_TREATMENT),
}
if sklearn.__version__.startswith(("1.6.", "1.7.")):
    # This check's y had only two values then.
    del REFUSALS[OptimalMatcher]["check_n_features_in_after_fitting"]

TRANSFORMER_CHECKS = [
    estimator_checks.check_get_feature_names_out_error,
    estimator_checks.check_transformer_get_feature_names_out,
    estimator_checks.check_transformer_get_feature_names_out_pandas,
    estimator_checks.check_set_output_transform,
    estimator_checks.check_set_output_transform_pandas,
    estimator_checks.check_set_output_transform_polars,
    estimator_checks.check_global_output_transform_pandas,
    estimator_checks.check_global_set_output_transform_polars,
]


def run(estimator, name, check):
    if (words := REFUSALS.get(type(estimator), {}).get(name)) is None:
        return check()
    with pytest.raises((InputError, AssertionError)) as failure:
        check()
    assert words in f"{failure.value} {failure.value.__cause__}"


@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_default_checks(estimator, check):
    named = check
    while hasattr(named, "func"):
        named = named.func
    run(estimator, named.__name__, lambda: check(estimator))


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda one: type(one).__name__)
def test_dataframe_column_names(estimator):
    check = estimator_checks.check_dataframe_column_names_consistency
    run(estimator, check.__name__, lambda: check(type(estimator).__name__, estimator))


@pytest.mark.parametrize("check", TRANSFORMER_CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize(
    "estimator",
    [one for one in ESTIMATORS if hasattr(one, "transform")],
    ids=lambda one: type(one).__name__,
)
def test_output_checks(estimator, check):
    check(type(estimator).__name__, estimator)


def test_every_public_estimator_is_checked():
    public = [getattr(effmod, name) for name in effmod.__all__]
    estimators = {
        cls
        for cls in public
        if isinstance(cls, type) and issubclass(cls, BaseEstimator) and hasattr(cls, "fit")
    }
    # A tree is tied to its columns' names, so it cannot take the checks' data.
    assert estimators - {SubgroupTree} <= {type(one) for one in ESTIMATORS}
