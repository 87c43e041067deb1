"""One command, from a raw CSV of 1.6 million people to an adjusted tree and its report."""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np

from benchmarks._common import show
from benchmarks.matching import large_cohort
from effmod.cli._main import main

STEPS = {
    "read": "effmod.workflow._run.read",
    "match": "effmod.workflow._run.matched",
    "check the study": "effmod.workflow._studies.build_study",
    "adjust": "effmod.baseline._predict.Cohort.baseline",
    "grow the tree": "effmod.estimators._submax_tree._grown",
    "report": "effmod.report._summary.Summary.to_html",
}


def write(path):
    """The effect is 0.2, and 0.1 more for those on Medicaid."""
    X, z = large_cohort()
    y = X["x0"] + 0.5 * X["x3"] ** 2 + z * (0.2 + 0.1 * X["medicaid"])
    y += np.random.default_rng(1).normal(size=len(y))
    X.assign(z=z.astype(int), y=y).to_csv(path, index=False, float_format="%.4f")
    return list(X)


def run(folder, covariates):
    seconds = dict.fromkeys(STEPS, 0.0)

    def timed(step, work):
        def wrapper(*arguments, **keywords):
            start = time.perf_counter()
            result = work(*arguments, **keywords)
            seconds[step] += time.perf_counter() - start
            return result

        return wrapper

    line = ["tree", f"{folder}/cohort.csv", "--outcome", "y", "--treatment", "z", "--match"]
    line += ["--covariates", ",".join(covariates), "--exact", "male,white,medicaid,age_group"]
    with ExitStack() as stack:
        for step, name in STEPS.items():
            stack.enter_context(patch(name, timed(step, resolve_name(name))))
        start = time.perf_counter()
        main([*line, "--report", f"{folder}/report.html"], standalone_mode=False)
        whole = time.perf_counter() - start
    seconds |= {"the rest": whole - sum(seconds.values()), "all": whole}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


if __name__ == "__main__":
    # A process for each, so that the peak is the command's.
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        covariates = pool.submit(write, Path(folder, "cohort.csv")).result()
        seconds, peak = pool.submit(run, folder, covariates).result()
    rows = [{"step": step, "seconds": taken} for step, taken in seconds.items()]
    show(f"Peak memory {peak:.1f} GB (target: 4)", rows, 1)
