"""The same sets from any number of jobs and threads, and no more threads than are allowed."""

import sys

import joblib
import numpy as np
import pytest
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from benchmarks._cohorts import confounded
from effmod import OptimalMatcher, _progress, predict_baseline
from effmod.matching import _assign, _nearest, _strata
from tests.matching.test_assign import shifted
from tests.matching.test_matcher import cohort
from tests.matching.test_progress import Terminal


def both_matchings(n_jobs):
    options = {"exact": ["region", "smoker"], "caliper": {"age": 1}, "n_jobs": n_jobs}
    return [
        OptimalMatcher(n_controls=k, **options).fit_predict(*cohort()).fillna(0).tolist()
        for k in (2, "full")
    ]


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_every_back_end_gives_the_same_sets_and_a_bar(backend, monkeypatch):
    expected = both_matchings(None)
    monkeypatch.setattr(_strata, "_JOB_SIZE", 80)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    with joblib.parallel_config(backend=backend), monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal := Terminal())
        assert both_matchings(2) == expected
    assert "Matching" in terminal.getvalue()


def baselines(n_jobs):
    X, z, y, _ = confounded(np.random.default_rng(0), "curved", 600)
    sets = np.where(np.arange(600) < 400, np.arange(600) // 2, np.nan)
    z[:400] = np.arange(400) % 2
    return predict_baseline(X, y, z, sets, n_jobs=n_jobs).fillna(0).tolist()


@pytest.mark.parametrize("work", [both_matchings, baselines])
def test_strata_and_folds_go_to_a_dask_cluster(work, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected = work(None)
    monkeypatch.setattr(_strata, "_JOB_SIZE", 80)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
        joblib.parallel_config(backend="dask"),
    ):
        assert work(None) == expected
    assert tasks.data


@pytest.mark.parametrize(
    ("n_jobs", "limit", "expected"), [(None, 2, 1), (1, 2, 1), (2, 2, 2), (4, 2, 2), (-1, 1, 1)]
)
def test_the_neighbour_search_keeps_to_n_jobs_and_thread_limits(
    n_jobs, limit, expected, monkeypatch
):
    used = []

    class Watched(KDTree):
        def query(self, *args, workers, **options):
            used.append(workers)
            return super().query(*args, workers=workers, **options)

    monkeypatch.setattr(_nearest, "KDTree", Watched)
    monkeypatch.setattr(_nearest, "cpu_count", lambda: 8)
    monkeypatch.setattr(_assign, "DENSE_ENTRIES", 0)
    with threadpool_limits(limit):
        OptimalMatcher(n_jobs=n_jobs).fit(*shifted(1_100, 3_000, 2, 0))
    assert max(used) == expected


def test_ties_among_many_columns_fall_the_same_way_on_any_number_of_threads():
    queries, points = np.split(np.random.default_rng(0).integers(2, size=(5_000, 14)) * 1.0, [4500])
    with threadpool_limits(1):
        expected = NearestNeighbors(algorithm="brute").fit(points).kneighbors(queries)[1]
    for threads in (1, 3):
        with threadpool_limits(threads):
            np.testing.assert_array_equal(_nearest.nearest(queries, points, 5, threads), expected)
