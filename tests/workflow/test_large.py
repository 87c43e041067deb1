"""What `analyze` does for a large cohort, with the thresholds lowered to fit a small one."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from joblib import parallel_config

from effmod import InputError, _threads, analyze
from effmod.baseline import _predict
from effmod.cli._main import main
from effmod.matching import _blocks
from effmod.workflow import _designs
from effmod.workflow._designs import Pool

ROLES = {"outcome": "y", "treatment": "z", "covariates": ["age", "risk", "region"]}


def cohort(n=3000, intercept=-2.8, slope=0.8):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)).round(3), columns=["age", "risk"])
    data["region"] = rng.choice(["north", "south", "007"], n)
    data["z"] = 1 * (rng.random(n) < 1 / (1 + np.exp(-intercept - slope * data["risk"])))
    data["y"] = rng.normal(data["risk"] + 2 * data["z"] * (data["age"] > 0)).round(3)
    return data


@pytest.fixture
def large(monkeypatch):
    for module, name, value in [
        (_blocks, "_LARGE", 500),
        (_blocks, "_BLOCK_SIZE", 200),
        (_designs, "_MOST_KEPT", 1000),
        (_threads, "THREADED_ROWS", 100),
        (_predict, "THREADED_ROWS", 100),
    ]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(_threads, "cpu_count", lambda: 2)


def test_it_keeps_a_few_controls_each_and_says_so_and_jobs_change_nothing(large, tmp_path):
    (data := cohort()).to_csv(path := tmp_path / "cohort.csv", index=False)
    one, two = (analyze(path, **ROLES, n_jobs=jobs) for jobs in (None, 2))
    assert (one.to_json(), one.to_html()) == (two.to_json(), two.to_html())
    assert one.matched_set.equals(two.matched_set)
    count = json.loads(one.to_json())["matching"]["n_controls"]
    assert count == one.matched_set.value_counts().max() - 1 > 1
    assert one.matched_set.count() < len(data) / 2
    assert f"up to {count} controls each" in " ".join(one.finding.split())
    page = " ".join(one.to_html().split())
    assert "in blocks along the propensity score, of about 200 people" in page
    assert "near neighbours" not in page
    assert one.subgroups["estimate"].tolist() == pytest.approx([0, 2], abs=0.35)


@pytest.mark.parametrize("covariates", [["beds", "sex"], ["beds", "sex", "age"]])
def test_blocks_lose_few_where_whole_sites_are_treated(covariates, large, monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK_SIZE", 100)
    monkeypatch.setattr(_designs, "_MOST_KEPT", 10_000)
    rng, site = np.random.default_rng(0), np.repeat(np.arange(26), 200)
    beds = np.sort(rng.normal(size=26))[site]
    X = pd.DataFrame({"beds": beds, "sex": rng.integers(2, size=5200), "age": rng.random(5200)})
    # Every other site, and a few more of the large ones, so that the score follows the site.
    treated = (site % 2 == 1) | (site == 22)
    labels, record = Pool(X[covariates], treated, None, covariates, {}).match()
    assert record.settings["block_size"] == 100
    assert (~np.isnan(labels))[treated].mean() > 0.75
    assert len(np.unique(site[~np.isnan(labels)])) > 20


def test_the_record_has_blocks_if_any_subgroup_had_them():
    data = cohort(1000)
    pool = Pool(data[["age"]], data["z"].to_numpy(bool), None, ["age"], {"block_size": 300}, [{}])
    _, record = pool.match(groups=1 * (np.arange(1000) >= 200))
    assert record.settings["block_size"] == 300


def test_dask_changes_nothing(large):
    distributed = pytest.importorskip("dask.distributed")
    roles = ROLES | {"covariates": ["risk"], "n_controls": 2, "block_size": 200}
    expected = analyze(data := cohort(), **roles)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.Client(n_workers=1, **local) as client,
        parallel_config(backend="dask"),
    ):
        found = analyze(data, **roles, n_jobs=2)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert found.to_json() == expected.to_json()


def test_the_block_size_is_an_option(tmp_path):
    cohort(600).to_csv(path := tmp_path / "cohort.csv", index=False)
    line = f"analyze {path} --outcome y --treatment z --covariates risk --json --block-size"
    printed = CliRunner().invoke(main, [*line.split(), "100"]).stdout
    assert json.loads(printed)["matching"]["block_size"] == 100
    assert "--block-size must be" in CliRunner().invoke(main, [*line.split(), "5"]).stderr
    with pytest.raises(InputError, match="block_size does not apply to randomized"):
        analyze(path, **ROLES, randomized=True, block_size=100)


@pytest.mark.parametrize(("slope", "passed_over"), [(0.0, False), (1.5, True)])
def test_passing_over_plain_pairs_changes_no_choice(slope, passed_over, monkeypatch):
    data, sizes, matched = cohort(1200, -0.5, slope), [], Pool._matched
    X = data[ROLES["covariates"]]
    pool = Pool(X, data["z"].to_numpy(bool), None, list(X), {})
    expected = pool.match()

    def counting(self, design, rows, groups):
        sizes.extend([len(rows)] * (not design))
        return matched(self, design, rows, groups)

    monkeypatch.setattr(Pool, "_matched", counting)
    monkeypatch.setattr(_designs, "_SCREENED", 1000)
    labels, record = pool.match()
    np.testing.assert_array_equal(labels, expected[0])
    assert record == expected[1]
    assert sizes == ([300] if passed_over else [300, 1200])
