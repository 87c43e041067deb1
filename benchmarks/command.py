"""From a raw file to the report, beside release 0.2.0. Each command has a process of its own.

large  1.6 million people in 40 exact strata, and a tenth of them: one core, two, and Dask
other  the same people with no exact strata, and with a modifier that calls for a new match
rhc    the RHC study, in units of a default HistGradientBoostingRegressor fit to the same data

It needs git, and a clone that holds the release's commit.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from benchmarks._common import arguments, show
from benchmarks.matching import large_cohort
from tests.studies import STUDIES
from tests.studies import rhc as rhc_study

ROOT, RELEASE = Path(__file__).parents[1], "5e67b32"
EXACT = ["--exact", "male,white,medicaid,age_group"]
COMMAND = "from effmod.cli._main import main\nmain(prog_name='effmod')"
UNDER_DASK = """
from dask.distributed import Client
from joblib import parallel_config
from effmod.cli._main import main
if __name__ == "__main__":
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        with parallel_config(backend="dask"):
            main(prog_name="effmod", standalone_mode=False)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
"""
# The second of two runs in one process, which has nothing left to import.
WARM = """
import time
from effmod.cli._main import main
for _ in range(2):
    start = time.perf_counter()
    main(prog_name="effmod", standalone_mode=False)
print(time.perf_counter() - start)
"""


@contextmanager
def workplace():
    """A folder to work in, with the release and the working copy installed alike."""
    with tempfile.TemporaryDirectory() as name:
        sources = {"release": f"git+{ROOT.as_uri()}@{RELEASE}", "today": str(ROOT)}
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
        for target, source in sources.items():
            subprocess.run([*pip, target, source], cwd=name, check=True, capture_output=True)
        yield Path(name)


def write(folder, n, modifier="medicaid"):
    """The effect is 0.2, and 0.1 more where the modifier is positive."""
    X, z = large_cohort(n, n * 11 // 160)
    y = X["x0"] + 0.5 * X["x3"] ** 2 + z * (0.2 + 0.1 * (X[modifier] > 0))
    y += np.random.default_rng(1).normal(size=n)
    name = f"{modifier}-{n}.csv"
    X.assign(z=z.astype(int), y=y).to_csv(folder / name, index=False, float_format="%.4f")
    return [name, "--outcome", "y", "--treatment", "z", "--covariates", ",".join(X)]


def written(*arguments):
    """By another process: a command's peak memory would start from this one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(write, *arguments).result()


def run(folder, line, *, released=False, program=COMMAND):
    """The figures of one command, what it printed, and its report."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    path = {"PYTHONPATH": str(folder / ("release" if released else "today"))}
    (folder / "program.py").write_text(program)
    command = [sys.executable, "program.py", *line, "--report", "report.html"]
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as notes:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | threads | path, stdout=printed, stderr=notes
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        printed.seek(0), notes.seek(0)
        if process.returncode:
            raise RuntimeError(notes.read())
        figures = {"seconds": seconds, "processor": usage.ru_utime + usage.ru_stime}
        figures["GB"] = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        report = (folder / "report.html").read_text(encoding="utf-8").replace(" --jobs 2", "")
        return figures, printed.read(), report


def large(folder, runs):
    whole, tenth = ([*written(folder, n), *EXACT] for n in (1_600_000, 160_000))
    rounds, same = [], True
    for _ in range(runs):
        done = {
            "0.2.0": run(folder, ["tree", "--match", *whole], released=True),
            "analyze": run(folder, ["analyze", *whole]),
            "--jobs 2": run(folder, ["analyze", *whole, "--jobs", "2"]),
            "a tenth": run(folder, ["analyze", *tenth]),
        }
        same &= done["--jobs 2"][1:] == done["analyze"][1:]
        rounds += [{"command": name, **one[0]} for name, one in done.items()]
    under_dask = run(folder, ["analyze", *whole, "--jobs", "2"], program=UNDER_DASK)
    table = pd.DataFrame(rounds).groupby("command", sort=False).median()
    show(f"1.6 million people; medians of {runs}", table.reset_index().to_dict("records"), 1)
    seconds, memory = table["seconds"], table["GB"]
    targets = {
        "time against 0.2.0": (seconds["analyze"] / seconds["0.2.0"], "at most 0.5"),
        "GB, one job or two": (memory[["analyze", "--jobs 2"]].max(), "at most 3"),
        "speed with two jobs": (seconds["analyze"] / seconds["--jobs 2"], "at least 1.5"),
        "time against a tenth": (seconds["analyze"] / seconds["a tenth"], "at most 14"),
        "memory against a tenth": (memory["analyze"] / memory["a tenth"], "at most 11"),
    }
    show("Targets", [{"": k, "measured": v, "target": t} for k, (v, t) in targets.items()])
    print(f"\nThe same answer and report with two jobs: {same}")
    print(f"And under Dask: {under_dask[1:] == done['analyze'][1:]}\n\n{done['analyze'][1]}")


def other(folder, runs):
    lines = {"no exact strata": written(folder, 1_600_000)}
    lines["a modifier that divides the sets"] = [*written(folder, 1_600_000, "x4"), *EXACT]
    done = {name: run(folder, ["analyze", *line]) for name, line in lines.items()}
    show("1.6 million people", [{"cohort": name, **one[0]} for name, one in done.items()], 1)
    print(*(one[1] for one in done.values()), sep="\n")


def rhc(folder, runs):
    data, roles = rhc_study()
    X, y = pd.get_dummies(data[roles["covariates"]], dtype=float), data[roles["outcome"]]
    line = [str(STUDIES / "rhc.csv"), "--covariates", ",".join(roles["covariates"])]
    line += ["--outcome", roles["outcome"], "--treatment", roles["treatment"]]
    rows, units = [], []
    for _ in range(runs):
        for name, command in {"0.2.0": ["tree", "--match"], "analyze": ["analyze"]}.items():
            with threadpool_limits(1):
                start = time.perf_counter()
                HistGradientBoostingRegressor().fit(X, pd.factorize(y)[0])
                units.append(time.perf_counter() - start)
            how = {"folder": folder, "line": [*command, *line], "released": name == "0.2.0"}
            warm, whole = float(run(**how, program=WARM)[1].split()[-1]), run(**how)[0]["seconds"]
            rows.append({"command": name, "the work": warm, "with Python's start": whole})
    table = pd.DataFrame(rows).groupby("command", sort=False).median() / np.median(units)
    title = f"RHC, in fits of {np.median(units):.2f} s (target: 10); medians of {runs}"
    show(title, table.reset_index().to_dict("records"), 1)


def main():
    parts = {"large": large, "other": other, "rhc": rhc}
    options = arguments(__doc__, list(parts), runs=3)
    with workplace() as folder:
        for part in options.parts:
            parts[part](folder, options.runs)


if __name__ == "__main__":
    main()
