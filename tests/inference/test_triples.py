"""Agreement with R's submax on made-up sets of 1:2, which every clone has."""

import numpy as np
import pytest

from effmod import MScores, SubmaxTest, compat
from tests.studies import reference

RUNS = reference("triples.json")["submax"]["runs"]


# Some sets are inexact, and R then takes "closed" in place of "interaction".
@pytest.mark.filterwarnings("ignore:scale='interaction' needs sets matched exactly")
@pytest.mark.parametrize("run", RUNS)
def test_score_and_submax_match_r(run):
    people, settings = (
        reference("triples.csv"),
        [run[k] for k in ("scale", "inner", "trim", "lambda")],
    )
    scored = compat.score(*(people[k] for k in ("y", "z", "set", ["a", "b"])), True, *settings)
    deviates = compat.submax(scored.y, scored.cmat, gamma=run["gamma"]).deviates
    assert deviates.to_dict() == pytest.approx(run["deviates"], rel=0, abs=1e-9)


@pytest.mark.parametrize("run", [run for run in RUNS if run["scale"] != "interaction"])
def test_m_scores_match_r(run):
    people = reference("triples.csv")
    a, b = people["a"], people["b"]
    X = people[["a", "b"]].assign(**{"All": 1, "Not a": 1 - a, "Not b": 1 - b})
    scores = MScores(
        inner=run["inner"], trim=run["trim"], quantile=run["lambda"], scale=run["scale"]
    )
    test = SubmaxTest(null="no_effect", alternative="greater", scores=scores, gamma=run["gamma"])
    test.fit(X, people["y"], treatment=people["z"], matched_set=people["set"])
    assert test.n_sets_ == run["n_sets"]
    expected = run["deviates"]
    np.testing.assert_allclose(test.deviates_[list(expected)], [*expected.values()], 0, 1e-9)
