"""What it takes to repeat an analysis: the estimator as code, the seed and the versions."""

import platform
import textwrap
from importlib.metadata import version

from effmod import __version__
from effmod.discovery._cate import CATEDiscoverer
from effmod.report._context import Context, described, grower
from effmod.report._results import Results

_PACKAGES = ["numpy", "scipy", "pandas", "scikit-learn", "matplotlib"]


def to_repeat(results: Results, context: Context) -> dict[str, str]:
    packages = list(_PACKAGES)
    growers = [grower(getattr(part.model, "discoverer_", None)) for part in results.parts]
    if any(isinstance(found, CATEDiscoverer) for found in growers):
        packages.append("econml")
    versions = [f"{name} {version(name)}" for name in packages]
    facts = {
        "Command": context.command,
        "Matching": None if context.matcher is None else described(context.matcher),
        "Estimator": estimator_code(results),
        "Seed": None if results.seed is None else str(results.seed),
        "Versions": ", ".join(
            [f"effmod {__version__}", f"Python {platform.python_version()}", *versions]
        ),
    }
    return {name: text for name, text in facts.items() if text}


def estimator_code(results: Results) -> str:
    """The estimator with the defaults that it chose spelled out."""
    # The calibration asked for, which is not the one used where it had to give way.
    settings = results.settings | {"calibration": results.test.calibration}
    given = {name: repr(value) for name, value in settings.items()}
    if results.scores.startswith("MScores"):
        given["scores"] = results.scores
    test = _call("SubmaxTest", [f"{name}={value}" for name, value in given.items()])
    if results.analysis == "submax":
        return test
    model = results.parts[0].model
    discoverer = model.discoverer_ if model.discoverer is None else model.discoverer
    arguments = [f"discoverer={described(discoverer)}", f"test={test}"]
    if results.halves:
        arguments.append(f"n_repeats={results.n_repeats}")
    elif model.splitter is not None:
        arguments.append(f"splitter={described(model.splitter)}")
    arguments.append(f"random_state={results.seed}")
    return _call(type(results.model).__name__, arguments)


def _call(name: str, arguments: list[str]) -> str:
    lines = "".join(f"{argument},\n" for argument in arguments)
    return f"{name}(\n{textwrap.indent(lines, '    ')})"
