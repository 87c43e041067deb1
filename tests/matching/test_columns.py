"""Calipers in a column's units, exact dates, and covariates that separate the groups."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from effmod import InputError, OptimalMatcher, balance_table
from tests.matching.test_matcher import as_floats, cohort


def test_a_caliper_is_told_on_both_scales():
    X, z = cohort()
    spread = X["age"].std()
    for width, units, deviations in [(2, 2 * spread, 2), ("2 units", 2, 2 / spread)]:
        matcher = OptimalMatcher(caliper={"age": width}).fit(X, z)
        record = matcher.__effmod_result__().settings
        assert record["caliper"] == {"age": pytest.approx(deviations)}
        assert record["caliper_units"] == matcher.caliper_widths_ == {"age": pytest.approx(units)}
        told = f"on 'age' is {units:.4g} in its own units, or {deviations:.4g} standard deviations."
        assert any(note.endswith(told) for note in matcher.notes_)


@pytest.mark.parametrize("n_controls", [1, "full"])
@pytest.mark.parametrize("text", ["0.3 units", " .3unit ", "3e-1 UNITS"])
def test_a_difference_of_exactly_the_width_is_within_it(text, n_controls):
    low = np.arange(400) * 10.1
    X = np.concatenate([low, low + np.tile([0.3, 0.31], 200)]).round(2)[:, None]
    assert (X[400::2] - X[:400:2] > 0.3).any()
    matcher = OptimalMatcher(caliper={0: text}, n_controls=n_controls).fit(X, np.arange(800) < 400)
    assert np.isnan(matcher.labels_).tolist() == [False, True] * 400
    assert matcher.unmatched_.loc["caliper"].tolist() == [200, 200]


DAYS = pd.Series(pd.to_datetime(["2021-03-01", "2021-03-02", "1969-12-31", None] * 75))
DATES = {
    "datetime": DAYS,
    "seconds": DAYS.astype("datetime64[s]"),
    "zoned": DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "objects": DAYS.dt.date,
    "dates and datetimes": DAYS.dt.date.where(DAYS.index < 150, DAYS.astype(object)),
    "arrow": DAYS.astype("timestamp[ms][pyarrow]").astype("date32[pyarrow]"),
    "period": DAYS.dt.to_period("D"),
    "duration": DAYS - pd.Timestamp(0),
}


@pytest.mark.parametrize("form", DATES)
def test_dates_match_exactly_as_their_text_does(form):
    X, z = cohort()
    matcher = OptimalMatcher(exact="day", caliper={"propensity": 1})
    expected = matcher.fit_predict(X.assign(day=DAYS.dt.strftime("%Y-%m-%d")), z)
    X["day"] = DATES[form]
    pd.testing.assert_series_equal(matcher.fit_predict(X, z), expected)
    assert X["day"].dtype == DATES[form].dtype
    row = balance_table(X, z, expected).loc["day (days)"]
    assert row["treated_before"] == pytest.approx((DAYS - pd.Timestamp(0)).dt.days[z].mean())
    assert row["std_diff_after"] == pytest.approx(0)
    for options in ({}, {"caliper": {"day": "2 units"}}):
        with pytest.raises(InputError, match="'day' holds dates"):
            OptimalMatcher(**options).fit(X, z)


def test_dates_in_a_polars_table():
    X, z = cohort()
    matcher = OptimalMatcher(exact="day")
    expected = as_floats(matcher.fit_predict(X[["age"]].assign(day=DAYS), z))
    table = pl.DataFrame({"age": X["age"].to_numpy(), "day": DAYS.to_numpy()})
    np.testing.assert_array_equal(matcher.fit_predict(table.cast({"day": pl.Date}), z), expected)


@pytest.mark.parametrize("n_controls", [1, "full"])
@pytest.mark.parametrize("untreated", [np.nan, 0, "none"])
@pytest.mark.parametrize("n_strays", [0, 3])
def test_a_covariate_that_separates_the_groups_is_named(untreated, n_strays, n_controls):
    X, z = cohort()
    dose = pd.Series(np.arange(300) % 3 + 5).astype(str if untreated == "none" else float)
    dosed = z | ((~z).cumsum() <= n_strays)
    matcher = OptimalMatcher(caliper={"propensity": 0.2}, n_controls=n_controls)
    assert not any("separates" in note for note in matcher.fit(X, z).notes_)
    matcher.fit(X.assign(drug=dose.where(dosed, untreated)), z)
    assert [note[:23] for note in matcher.notes_ if "separates" in note] == [
        "Column 'drug' separates"
    ]


def test_separation_is_named_under_exact_and_not_blamed_for_a_narrow_caliper():
    X, z = cohort()
    X = X.assign(arm=z, weight=np.random.default_rng(0).normal(size=300))
    assert any("'arm' separates" in note for note in OptimalMatcher(exact="arm").fit(X, z).notes_)
    narrow = OptimalMatcher(caliper={"weight": 1e-4}).fit(X, z)
    assert narrow.n_sets_ < 10
    assert not any("separates" in note for note in narrow.notes_)
