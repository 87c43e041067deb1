import json
from itertools import combinations, pairwise
from math import comb

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, rankdata

from effmod import InputError, SubgroupDiscovery, SubmaxTest
from effmod.cli._main import main
from tests.inference import plain
from tests.studies import REFERENCE, reference, study

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")


def plain_deviates(y, X, tau, gamma, low=7):
    """D+ and D- from the definition, for whole numbers."""
    y, (cells, _) = y - tau * (np.arange(y.shape[1]) == 0), plain.cells_of(X)
    scores = rankdata(y, axis=1)
    for cell in set(cells):
        p = rankdata(np.ptp(y[cells == cell], axis=1)) / sum(cells == cell)
        phi = sum(k * comb(8, k) * p ** (k - 1) * (1 - p) ** (8 - k) for k in range(low, 9))
        scores[cells == cell] *= phi[:, None]
    deviates = []
    for sign in (1, -1):
        mean, variance = np.transpose([plain.worst_case(sign * q, gamma) for q in scores])
        variance = X.T @ variance.round(14)
        with np.errstate(all="ignore"):
            found = sign * X.T @ (sign * scores[:, 0] - mean) / np.sqrt(variance)
        deviates.append(np.where(variance > 0, found, 0))
    return deviates


def every_tau(y):
    """Every τ at which a rank can change, and one between each two; y holds multiples of 4."""
    leads = set((y[:, :1] - y[:, 1:]).ravel())
    steps = {(a + b) // 2 for a, b in combinations(leads, 2)} | leads
    steps |= {lead + s * r for lead in leads for r in np.ptp(y[:, 1:], axis=1) for s in (1, -1)}
    steps = sorted(steps)
    return [steps[0] - 1, *steps, *((a + b) // 2 for a, b in pairwise(steps)), steps[-1] + 1]


def small_case(seed, size):
    rng = np.random.default_rng(seed)
    leaves = np.arange(14) % 3
    y = rng.integers(rng.choice([3, 9]), size=(14, size))
    y[:, 0] += rng.integers(4) * leaves
    return plain.TREE.T[leaves], 4 * y


@pytest.mark.parametrize("run", reference("triples.json")["weighted_ranks"]["runs"])
def test_deviates_match_r(run):
    y = reference("triples.csv")["y"].to_numpy().reshape(-1, 3)[:, : run["members"]]
    test = SubmaxTest(
        null="no_effect", alternative="greater", scores=run["phi"], gamma=run["gamma"]
    )
    assert test.fit(np.ones((len(y), 1)), y).statistic_ == pytest.approx(run["deviate"], abs=1e-9)


@pytest.mark.parametrize(("scores", "pvalue"), [("u878", 0.005047), ("u868", 0.015407)])
def test_light_drinking_and_hdl(scores, pvalue):
    people = study("alcohol_hdl.csv")
    test = SubmaxTest(null="no_effect", alternative="greater", scores=scores, gamma=5).fit(
        np.ones((len(people), 1)), people["hdl"], treatment=people["z"], matched_set=people["set"]
    )
    assert test.pvalue_ == pytest.approx(pvalue, abs=5e-7)


@given(st.integers(0, 999), st.integers(2, 4), st.integers(-6, 9), st.sampled_from([1, 2.5]))
def test_deviates_follow_the_definition_in_any_unit(seed, size, tau, gamma):
    X, y = small_case(seed, size)
    test = SubmaxTest(null="no_effect", alternative="greater", scores="u858").fit(X, y * 0.1)
    expected = plain_deviates(y, X, 2 * tau, gamma, low=5)[0]
    np.testing.assert_allclose(test.profile([0.2 * tau], gamma).iloc[0], expected, atol=1e-7)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_minimum_and_the_interval_equal_brute_force(seed, size):
    (X, y), gamma = small_case(seed, size), [1, 1.3][seed % 2]
    test = SubmaxTest(scores="u878", gamma=gamma, ci_alpha=0, alpha=0.3).fit(X, y * 0.1)
    taus = sorted(every_tau(y))
    values = [plain.largest(plain_deviates(y, X, tau, gamma), "two-sided") for tau in taus]
    assert test.statistic_ == pytest.approx(min(values), abs=1e-7)
    whole = [plain_deviates(y, np.ones((len(y), 1)), tau, gamma) for tau in taus]
    accepted = [k for k, d in enumerate(whole) if plain.largest(d, "two-sided") <= norm.isf(0.15)]
    low, high = test.overall_effect()[["ci_low", "ci_high"]].round(9) * 10
    # The interval is closed, so it may end at the step beside the last plateau that is accepted.
    assert taus[accepted[0] - 1] - 1e-6 <= low <= taus[accepted[0]] + 1e-6
    assert taus[accepted[-1]] - 1e-6 <= high <= taus[accepted[-1] + 1] + 1e-6


@pytest.mark.parametrize("size", [2, 4])
def test_a_discovery_finds_the_shifts(size):
    rng = np.random.default_rng(size)
    X, y = rng.integers(2, size=(1600, 2)), rng.standard_t(4, size=(1600, size))
    y[:, 0] += 1 + X[:, 0]
    model = SubgroupDiscovery(test=SubmaxTest(scores="u868"), random_state=0).fit(X, y)
    table = model.subgroup_table().loc[["x0 = 0", "x0 = 1"]]
    assert model.reject_
    assert (abs(table["estimate"] - [1, 2]) < table["ci_high"] - table["ci_low"]).all()


@pytest.mark.parametrize(
    ("treatment", "sets", "words"),
    [
        ([1, 0, 1, 0, 0], [1, 1, 2, 2, 2], "2 to 3 members"),
        ([1, 1, 0], [1, 1, 1], "several treated"),
    ],
)
def test_other_sets_are_refused(treatment, sets, words):
    with pytest.raises(InputError, match=f"equally many controls.*{words}.*scores='huber'"):
        SubmaxTest(scores="u878").fit(
            np.ones((len(sets), 1)), range(len(sets)), treatment=treatment, matched_set=sets
        )


def test_the_commands_take_them():
    study = [str(REFERENCE / "triples.csv"), "--outcome=y", "--treatment=z", "--matched-set=set"]
    study += ["--scores=u878", "--json"]
    planned = CliRunner().invoke(main, ["submax", *study, "--gamma=1.7"])
    runs = reference("triples.json")["weighted_ranks"]["runs"]
    (run,) = (r for r in runs if (r["members"], r["phi"], r["gamma"]) == (3, "u878", 1.7))
    assert json.loads(planned.stdout)["statistic"] == pytest.approx(run["deviate"], abs=1e-9)
    found = CliRunner().invoke(main, ["discover", *study, "--covariates=a,b"])
    assert json.loads(found.stdout)["settings"]["scores"] == "u878"
