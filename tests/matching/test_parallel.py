import math
import sys

import joblib
import pytest
from sklearn.utils.parallel import delayed

from effmod import _progress
from effmod._parallel import run_jobs
from tests.matching.test_progress import Terminal


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_jobs_come_back_in_order_with_a_bar(backend, n_jobs, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    with joblib.parallel_config(backend=backend):
        squares = run_jobs((delayed(pow)(i, 2) for i in range(20)), n_jobs, "Squaring", 20)
        assert squares == [i * i for i in range(20)]
        assert "Squaring" in sys.stderr.getvalue()
        assert run_jobs([], n_jobs, "Idling", 0) == []
        with pytest.raises(ValueError, match="negative"):
            run_jobs([delayed(math.factorial)(-1)], n_jobs, "Failing", 1)
