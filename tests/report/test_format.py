"""No rounding carries a figure across a decision."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod.report import _format as fmt
from effmod.report._words import amplification
from effmod.result._result import bracket

SENSITIVITY_VALUES = st.integers(10_001, 20_000) | st.integers(10_001, 10**10)


@pytest.mark.parametrize(
    ("value", "reject", "expected"),
    [
        (0.0312, True, "0.031"),
        (0.04996, True, "0.04996"),
        (0.05004, False, "0.05004"),
        (0.05, True, "≤ 0.05"),
        (0.05 + 1e-13, False, "> 0.05"),
        (0.0, True, "< 1e-300"),
    ],
)
def test_pvalues_stay_on_their_side_of_the_level(value, reject, expected):
    assert fmt.pvalue(value, 0.05, reject) == expected


@given(st.floats(1, 4), st.integers(1, 13), st.sampled_from([-1, 1]))
def test_a_statistic_and_its_critical_value_keep_their_order(critical, digits, sign):
    shown = [float(text) for text in fmt.apart(critical + sign * 10.0**-digits, critical)]
    assert (shown[0] - shown[1]) * sign > 0


@given(SENSITIVITY_VALUES)
def test_a_sensitivity_value_is_rounded_down_but_stays_above_one(ticks):
    assert 1 < float(fmt.sensitivity(ticks / 10_000)) <= ticks / 10_000


def test_a_sensitivity_value_is_not_shown_below_a_gamma_that_rejects():
    assert fmt.sensitivity(1.1299) == "1.12"
    assert fmt.sensitivity(1.1299, [1.125, 1.5]) == "1.129"


@given(SENSITIVITY_VALUES)
def test_the_amplification_never_claims_more_than_gamma(ticks):
    gamma = ticks / 10_000
    strength, delta = amplification(gamma)
    implied = (strength * delta + 1) / (strength + delta)
    assert 1 + 0.8 * (gamma - 1) < implied <= gamma * (1 + 1e-9)


@given(SENSITIVITY_VALUES)
def test_the_default_gammas_bracket_the_sensitivity_value(ticks):
    gammas = bracket(ticks / 10_000)
    assert gammas[0] == 1
    assert gammas[-2] <= ticks / 10_000 <= gammas[-1]
    assert len(gammas) <= 8


@pytest.mark.parametrize(
    ("low", "high"),
    [(1e-4, 3), (-3, -1e-4), (2e9, 2e9 + 500), (1.00000001, 1.00000003), (1e-12, 3e-12)],
)
def test_an_interval_keeps_its_width_and_its_side_of_zero(low, high):
    decimals = fmt.decimals_for([low], [high], [low])
    first, last = (float(fmt.number(end, decimals)) for end in (low, high))
    assert last - first == pytest.approx(high - low, rel=0.1, abs=0)
    assert first * low > 0
    assert last * high > 0


def test_numbers_that_are_not_finite():
    assert [fmt.number(x, 2) for x in (-math.inf, math.inf, math.nan)] == ["-∞", "∞", "–"]
