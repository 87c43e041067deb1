"""amplify, truncated_product and prentice_wilcoxon_differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import combine_pvalues

from effmod import InputError, SubmaxTest, amplify, prentice_wilcoxon_differences, truncated_product
from tests.estimators.test_submax import example
from tests.studies import reference, study


@given(st.floats(1.01, 20), st.floats(1.01, 50))
def test_amplify_solves_its_equation(gamma, factor):
    lambda_ = gamma * factor
    (delta,) = amplify(gamma, lambda_)
    assert (lambda_ * delta + 1) / (lambda_ + delta) == pytest.approx(gamma)


@pytest.mark.parametrize("case", reference("submax.json")["truncated_product"])
def test_truncated_product_matches_r(case):
    found = truncated_product(case["pvalues"], case["truncation"])
    assert found == pytest.approx(case["combined"], abs=1e-12)


@given(st.lists(st.floats(1e-30, 0.999), min_size=1, max_size=300))
def test_no_truncation_is_fishers_method(pvalues):
    assert truncated_product(pvalues, 1) == pytest.approx(combine_pvalues(pvalues).pvalue, rel=1e-8)


@pytest.mark.parametrize(
    "arguments", [([],), ([0.5, np.nan],), ([1.2],), ([[0.1]],), ([0.1], 0), ([0.1], 2)]
)
def test_truncated_product_refuses_bad_input(arguments):
    with pytest.raises(InputError):
        truncated_product(*arguments)


def test_truncated_product_test_combines_the_leaves_own_tests():
    X, y = example(effect=0.2)
    test = SubmaxTest(null="no_effect", alternative="greater", gamma=1.2)
    leaves = [test.fit(X[[leaf]], y).pvalue_ for leaf in "acd"]
    row = test.fit(X, y).truncated_product_test().loc[1.2]
    np.testing.assert_allclose(row[["a", "c", "d", "pvalue"]], [*leaves, truncated_product(leaves)])


def plain_prentice_wilcoxon(time, event):
    people = []
    for times, events in zip(time, event, strict=True):
        end = min([t for t, e in zip(times, events, strict=True) if not e], default=np.inf)
        people += [(min(t, end), e and t <= end) for t, e in zip(times, events, strict=True)]
    scores = []
    for own_time, died in people:
        survival = 1.0
        for moment in {t for t, e in people if e and t <= own_time}:
            at_risk = sum(t >= moment for t, _ in people)
            survival *= (at_risk - people.count((moment, True)) + 1) / (at_risk + 1)
        scores.append(1 - 2 * survival if died else 1 - survival)
    return np.subtract(scores[::2], scores[1::2])


@given(st.integers(0, 10**6))
def test_prentice_wilcoxon_equals_the_definition(seed):
    rng = np.random.default_rng(seed)
    time, event = rng.integers(1, 9, size=(20, 2)), rng.random((20, 2)) < 0.6
    cells = rng.choice(["a", "b"], 20)
    found = prentice_wilcoxon_differences(time, event, cells)
    for cell in set(cells):
        chosen = cells == cell
        expected = plain_prentice_wilcoxon(time[chosen], event[chosen])
        np.testing.assert_allclose(found[chosen], expected, atol=1e-12)
    columns = np.column_stack([cells == "a", cells == "b"])
    np.testing.assert_array_equal(prentice_wilcoxon_differences(time, event, columns), found)


def test_prentice_wilcoxon_gives_delta_on_active():
    active = study("active.csv")
    time = active[["treated.followup.time", "control.followup.time"]]
    event = np.isinf(active[["treated.censored.time", "control.censored.time"]])
    np.testing.assert_allclose(
        prentice_wilcoxon_differences(time, event), active["delta"], atol=2e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 1]), "shape"),
        (([[1, np.nan]], [[1, 1]]), "finite"),
        (([[1, 2]], [[1, 2]]), "event"),
        (([[1, 2]], [[1, 0]], [None]), "cells"),
        (([[1, 2]], [[1, 0]], [1, 2]), "rows"),
    ],
)
def test_prentice_wilcoxon_refuses_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        prentice_wilcoxon_differences(*arguments)
