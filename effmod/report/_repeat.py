"""What it takes to repeat an analysis: the estimator as code, the seed and the versions."""

import platform
from importlib.metadata import version

from effmod._version import __version__
from effmod.report._context import Context
from effmod.report._result import Result

_PACKAGES = ["numpy", "scipy", "pandas", "scikit-learn", "matplotlib"]


def to_repeat(result: Result, context: Context) -> dict[str, str]:
    packages = list(_PACKAGES)
    if any(part.growth and part.growth.source for part in result.parts):
        packages.append("econml")
    versions = [f"{name} {version(name)}" for name in packages]
    facts = {
        "Command": context.command,
        "Matching": None if context.matcher is None else context.matcher.code,
        "Estimator": result.code,
        "Seed": None if result.seed is None else str(result.seed),
        "Versions": ", ".join(
            [f"effmod {__version__}", f"Python {platform.python_version()}", *versions]
        ),
    }
    return {name: text for name, text in facts.items() if text}
