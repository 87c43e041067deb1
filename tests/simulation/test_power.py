import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.pipeline import make_pipeline

from effmod import (
    CARTDiscoverer,
    CrossFitDiscovery,
    FactorSubgroups,
    InputError,
    SubgroupDiscovery,
    SubmaxTest,
    simulate_power,
)
from effmod.simulation import make_design

SMALL = make_design("lsd_continuous_2", n_sets=600)


def test_power_of_a_z_test():
    test = SubmaxTest(null="no_effect", alternative="greater", scores="mean")
    result = simulate_power(
        test, lambda rng: (np.ones((400, 1)), rng.normal(0.1, size=400)), 400, random_state=0
    )
    assert result["ci_low"] < norm.sf(norm.isf(0.05) - 2) < result["ci_high"]
    assert result["standard_error"] == pytest.approx(0.024, abs=0.002)


def test_one_job_two_jobs_and_dask_agree():
    distributed = pytest.importorskip("distributed")

    def results(n_jobs):
        crossfit = CrossFitDiscovery(n_repeats=2, n_jobs=n_jobs, random_state=0)
        power = simulate_power(SubgroupDiscovery(), SMALL, 12, n_jobs=n_jobs, random_state=3)
        return power.to_dict(), crossfit.fit(*SMALL(np.random.default_rng(0))).pvalue_

    expected = results(1)
    assert 0 < expected[0]["used_x1"] < 1
    assert results(2) == expected
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
        joblib.parallel_config(backend="dask"),
    ):
        assert results(None) == expected
    assert tasks.data


def test_the_drawn_seed_repeats_the_run():
    first = simulate_power(CrossFitDiscovery(), SMALL, 4)
    again = simulate_power(CrossFitDiscovery(), SMALL, 4, random_state=int(first["seed"]))
    pd.testing.assert_series_equal(first, again)


def test_a_pipeline_on_a_row_per_person():
    def design(rng):
        pair, treated = np.repeat(np.arange(100), 2), np.tile([1, 0], 100)
        return (pair % 2)[:, None], rng.normal(3 * treated * (pair % 2)), treated, pair

    pipeline = make_pipeline(FactorSubgroups(), SubmaxTest())
    assert simulate_power(pipeline, design, 3, random_state=0)["power"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SubgroupDiscovery(), "table 1", 5), "lsd_continuous_1"),
        ((SubgroupDiscovery(), 3, 5), "design"),
        ((SubgroupDiscovery(), lambda rng: None, 5), "must return"),
        ((SubgroupDiscovery(), SMALL, 0), "n_replications"),
        ((CARTDiscoverer(), SMALL, 1), "no decision"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate_power(*arguments)
