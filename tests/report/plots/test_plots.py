"""What the plots draw."""

from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from effmod import InputError, SubmaxTest, report
from effmod.estimators._sample import Sample
from effmod.estimators._submax import chooser_of, fit_on_sets, settings_of
from effmod.inference._analysis import Analysis
from effmod.inference._claims import SplitTest
from effmod.report.plots._canvas import shortened
from effmod.result._result import result_of
from tests.report.fits import AWKWARD, EVENTS, GROUPS, MODIFIED, OLD, TIMES, fit, matching, summary

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def lines(ax, label):
    return [line for line in ax.lines if line.get_label() == label]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def extents(ax, artists):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    return [artist.get_window_extent(canvas.get_renderer()) for artist in artists]


def inside(inner, outer):
    return outer.contains(*inner.p0) and outer.contains(*inner.p1)


@pytest.mark.parametrize("name", ["tree", "sixteen", "empty_leaf"])
def test_the_tree_marks_the_confirmed_splits_and_folds_the_rest(name):
    splits, nodes = fit(name).split_table(), fit(name).tree_.nodes
    sides = set(splits.loc[splits["confirmed"], ["first", "second"]].to_numpy().ravel())
    ax = fit(name).plot_tree(full=True)
    assert [box.get_linewidth() == 2 for box in ax.patches] == nodes["rule"].isin(sides).tolist()
    assert len(ax.lines) == len(nodes) - 1
    for condition in nodes["condition"]:
        assert condition in " ".join(texts(ax))
    folded = fit(name).plot_tree()
    hidden = (len(nodes) - len(folded.patches)) // 2
    assert sum(box.get_linewidth() == 2 for box in folded.patches) == len(sides)
    assert (f"not shown: {hidden} more" in texts(folded)[-1]) == (hidden > 0)
    assert hidden or name == "tree"


@pytest.mark.parametrize(
    ("name", "size"), [("tree", None), ("empty_leaf", None), ("sixteen", None), ("sixteen", (5, 9))]
)
def test_the_tree_has_its_text_inside_boxes_that_do_not_overlap(name, size):
    ax = fit(name).plot_tree(full=True, ax=size and Figure(size, dpi=200).add_subplot())
    found = extents(ax, [*ax.patches, *ax.texts[:-1]])
    boxes, labels = found[: len(ax.patches)], found[len(ax.patches) :]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(any(inside(label, box) for box in boxes) for label in labels)
    assert all(inside(box, ax.figure.bbox) for box in boxes)
    assert ax.figure.get_figwidth() < 10


def test_a_bare_root_is_drawn_or_explained():
    model = fit("bare")
    assert texts(model.plot_tree())[:2] == ["everyone", "450 sets"]
    assert len(lines(model.plot_forest(), "_estimate")) == 1
    assert "no split" in texts(model.plot_scores())[0]
    assert "no split" in texts(model.plot_profile())[0]
    assert "No subgroups" in texts(model.plot_sensitivity())[0]
    assert "does not reject" in texts(model.plot_amplification())[0]


@pytest.mark.parametrize("name", ["planned", "biased", "no_effect", "sets", "binary", "whole_line"])
def test_the_forest_has_the_estimates_and_intervals(name):
    model = fit(name)
    ax, overall = model.plot_forest(), model.overall_effect()
    expected = pd.concat([overall.to_frame().T, summary(name).tables["subgroups"]])
    dots = lines(ax, "_estimate")
    assert [dot.get_xdata()[0] for dot in dots] == expected["estimate"].tolist()
    drawn = [line.get_xdata() for line in lines(ax, "_interval")]
    np.testing.assert_array_equal(drawn, expected[["ci_low", "ci_high"]])
    assert [dot.get_marker() == "s" for dot in dots] == [False, True, True]
    rows = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert [dot.get_ydata()[0] for dot in dots] == [rows["everyone"], rows["old"], rows["young"]]
    assert lines(ax, "_reference")[0].get_xdata()[0] == overall["estimate"]
    assert lines(ax, "_none")[0].get_xdata()[0] == 0


def test_the_forest_shows_empty_subgroups_and_endless_intervals():
    ax = fit("ragged").plot_forest()
    assert len(lines(ax, "_estimate")) == 4
    assert {"none", "no sets"} <= set(texts(ax))
    arrows = [line.get_xdata()[0] for line in ax.lines if line.get_marker() in ("<", ">")]
    assert tuple(arrows) == ax.get_xlim()


@pytest.mark.parametrize("plot", [report.plot_forest, report.plot_scores])
def test_long_names_neither_collide_nor_leave_the_figure(plot):
    ax = plot(fit("sixteen"))
    found = extents(ax, [text for text in ax.texts if text.get_text()])
    assert not any(one.overlaps(other) for one, other in combinations(found, 2))
    assert all(inside(one, ax.figure.bbox) for one in found)
    assert ax.bbox.width / ax.figure.dpi > 2


def test_a_shortened_rule_keeps_its_threshold():
    found = shortened("very " * 50 + "long name ≤ 49.5", 20, 3)
    assert len(found) == 3
    assert max(map(len, found)) <= 20
    assert found[-1].startswith("…")
    assert found[-1].endswith("name ≤ 49.5")


@pytest.mark.parametrize("plot", [report.plot_forest, report.plot_scores])
def test_names_are_not_mathtext(plot):
    ax = plot(fit("awkward"))
    names = [text for text in ax.texts if text.get_text() in AWKWARD]
    assert len(names) == len(AWKWARD)
    assert not any(text.get_parse_math() for text in names)
    # Drawing would fail on the unknown command.
    assert all(extent.width > 0 for extent in extents(ax, names))


@pytest.mark.parametrize("name", ["planned", "sets", "ragged"])
def test_the_boxes_are_those_of_the_scores(name):
    ax = fit(name).plot_scores()
    scores = fit(name).set_scores().groupby("subgroup", observed=True)["score"]
    medians = [line.get_xdata()[0] for line in lines(ax, "_median")]
    np.testing.assert_allclose(medians, scores.median())
    np.testing.assert_allclose([box.get_x() for box in ax.patches], scores.quantile(0.25))
    pairs = zip(lines(ax, "_whiskers"), lines(ax, "_outliers"), strict=True)
    largest = [max([*whisker.get_xdata(), *beyond.get_xdata()]) for whisker, beyond in pairs]
    np.testing.assert_array_equal(largest, scores.max())


def test_the_scores_of_a_tree_have_a_row_for_every_node():
    model = fit("sixteen")
    counts = [f"{n:,}" for n in [model.test_.n_sets_, *model.subgroup_table()["n_sets"]]]
    assert texts(model.plot_scores())[-31:] == counts


def test_many_outliers_are_thinned():
    heavy = np.random.default_rng(0).standard_cauchy(6000)
    ax = SubmaxTest(scores="mean", null="no_effect").fit(np.ones((6000, 1)), heavy).plot_scores()
    outliers = lines(ax, "_outliers")[0].get_xdata()
    assert (len(outliers), outliers[0], outliers[-1]) == (40, heavy.min(), heavy.max())


@pytest.mark.parametrize("name", ["binary", "binary_sets"])
def test_binary_bars_differ_by_the_risk_difference(name):
    controls, treated = (bars.datavalues for bars in fit(name).plot_scores().containers)
    np.testing.assert_allclose(treated + controls, 100 * fit(name).subgroup_table()["estimate"])
    if name == "binary":
        assert treated[0] == pytest.approx(100 * np.mean(EVENTS[OLD, 0] > EVENTS[OLD, 1]))


@pytest.mark.parametrize("name", ["planned", "no_effect", "cross_fit"])
def test_the_sensitivity_curve_crosses_the_level_at_the_sensitivity_value(name):
    model = fit(name)
    ax, value = model.plot_sensitivity(), model.sensitivity_value()
    curve, level, mark, *_ = ax.lines
    gammas, pvalues = curve.get_data()
    np.testing.assert_array_equal(pvalues[::8], model.scan(gammas[::8])["pvalue"])
    assert (level.get_ydata()[0], mark.get_xdata()[0]) == (0.05, value)
    assert gammas[0] == 1 < value < gammas[-1]
    np.testing.assert_array_equal(pvalues <= 0.05, gammas <= value)


def test_without_a_rejection_no_sensitivity_value_is_drawn():
    ax = fit("nothing").plot_sensitivity([1, 2])
    assert ax.get_legend_handles_labels()[1] == ["p-value bound", "Level 0.05"]
    assert ax.get_ylim()[0] < 0.05


def test_the_amplification_curve_is_that_of_the_summary():
    ax = fit("planned").plot_amplification()
    (lambdas, deltas), label = ax.lines[0].get_data(), ax.lines[0].get_label()
    np.testing.assert_allclose((lambdas * deltas + 1) / (lambdas + deltas), float(label[4:]))
    strength, delta = ax.lines[1].get_xydata()[0]
    assert f"Hidden bias above {label}" in summary("planned").finding
    assert f"by {strength:g} and the odds of the higher outcome in a pair by {delta:g}" in (
        summary("planned").finding
    )


def assert_profile_is_the_test(model, gammas):
    ax, scan = model.plot_profile(gammas), model.scan(gammas)
    for row, dot in zip(scan.itertuples(), lines(ax, "_statistic"), strict=True):
        taus, curve = lines(ax, f"Γ = {row.Index:g}")[0].get_data()
        assert curve[taus == row.tau] == pytest.approx([row.statistic])
        if getattr(model, "null", None) != "no_effect":
            assert curve.min() == pytest.approx(row.statistic)
        assert dot.get_xydata().tolist() == [[row.tau, row.statistic]]
        assert (dot.get_markerfacecolor() != "white") == row.reject
        levels = [line.get_ydata()[0] for line in ax.lines if list(line.get_xdata()) == [0, 1]]
        assert np.abs(np.array(levels) - row.critical_value).min() < 0.02
    return ax


@pytest.mark.parametrize(
    "name",
    [
        *("planned", "nothing", "less", "whole_line", "profile", "no_effect", "sets", "binary"),
        *("ragged", "all_equal", "empty_leaf"),
    ],
)
def test_the_profile_has_the_statistic_at_its_lowest_point(name):
    ax = assert_profile_is_the_test(fit(name), [1, 2, 6])
    curves = [lines(ax, f"Γ = {gamma}")[0] for gamma in (1, 2)]
    assert curves[0].get_linestyle() != curves[1].get_linestyle()


def test_the_profile_of_a_half_counts_only_the_tested_directions():
    # The held-out effects run against the proposed directions, so only the absolute deviates are
    # large.
    planned, test = result_of(fit("planned")).deciding.analysis, SubmaxTest(calibration="profile")
    sample = Sample(planned.given, planned.measure, chooser_of(test))
    directed = Analysis(
        planned.given, planned.subgroups, planned.measure, settings_of(test), np.array([0, 1], bool)
    )
    fit_on_sets(test, sample, SplitTest(directed, ()))
    assert test.statistic_ == 0
    assert_profile_is_the_test(test, [1])
    assert_profile_is_the_test(fit("cross_fit").halves_[0], [1, 2])


@pytest.mark.parametrize("name", ["unbounded", "all_equal"])
@pytest.mark.parametrize("plot", ["forest", "scores", "profile", "sensitivity"])
def test_degenerate_results_get_finite_axes(name, plot):
    ax = getattr(fit(name), f"plot_{plot}")()
    low, high = ax.get_xlim()
    assert -1e3 < low < high < 1e3
    assert any(np.isfinite(line.get_xydata()).any() for line in ax.lines)


def test_the_balance_plot_has_both_differences():
    balance = matching()["balance"].copy()
    balance.loc["odd"] = [1, 0, 1, 1, np.inf, np.nan]
    ax = report.plot_balance(balance)
    for when in ("before", "after"):
        drawn = lines(ax, f"{when.title()} matching")[0].get_xdata()
        np.testing.assert_array_equal(drawn, balance[f"std_diff_{when}"][:2])
    assert texts(ax) == ["age", "=1+1", "odd"]
    arrows = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == ">"]
    assert arrows == [ax.get_xlim()[1]]


@pytest.mark.parametrize(
    "name",
    [name for name in report.__all__ if name.startswith("plot_") and name != "plot_survival"],
)
def test_plots_use_the_given_axes_and_leave_matplotlib_alone(name):
    subject = matching()["balance"] if name == "plot_balance" else fit("tree")
    ax, before = Figure().add_subplot(), dict(matplotlib.rcParams.copy())
    assert getattr(report, name)(subject, ax=ax) is ax
    assert ax.lines
    assert plt.get_fignums() == []
    assert dict(matplotlib.rcParams.copy()) == before


def test_bad_input_is_refused_before_a_figure_is_made():
    test = SubmaxTest().fit(GROUPS, MODIFIED)
    for call, message in [
        (lambda: report.plot_tree(test), "no tree"),
        (lambda: report.plot_forest(fit("cross_fit")), r"halves_\[0\]"),
        (lambda: report.plot_scores(summary("tree")), "Pass a fitted"),
        (lambda: report.plot_balance(GROUPS), "balance_table"),
        (lambda: test.plot_profile([]), "empty"),
        (lambda: test.plot_sensitivity([0.5]), "Γ"),
        (lambda: test.plot_amplification(1), "above 1"),
        (lambda: test.plot_forest(ax=Figure()), "one matplotlib Axes"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert plt.get_fignums() == []


def test_ratios_have_a_log_axis():
    for ax in (fit("ratio").plot_forest(), fit("hazard_ratio").plot_profile()):
        assert ax.get_xscale() == "log"
    ax = fit("no_control_events").plot_forest()
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == ">"] == [
        ax.get_xlim()[1]
    ]


def test_survival_curves_and_numbers_at_risk():
    old, young = fit("hazard_ratio").plot_survival().axes
    assert (old.get_title(), young.get_title()) == ("old", "young")
    counts = iter(texts(old))
    for arm, name in enumerate(("Treated", "Controls")):
        times = TIMES[OLD, arm]
        x, y = lines(old, name)[0].get_data()
        np.testing.assert_allclose(y[:-1], [(times > t).mean() for t in x[:-1]])
        expected = [name, *(str((times >= tick).sum()) for tick in old.get_xticks())]
        assert [next(counts) for _ in expected] == expected
    with pytest.raises(InputError, match="censored"):
        fit("planned").plot_survival()
