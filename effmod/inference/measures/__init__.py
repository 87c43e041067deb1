"""The registry of effect measures and scores.

Each name is a function of its file that checks the sets and returns a `Measure`, which carries its
own statistic, words and table columns. Nothing is imported here, so that the commands can list
the names at no cost.
"""

#: By file: the argument that chooses the measures, and their names.
REGISTRY = {
    "_averages": ("effect", ("difference", "ratio", "odds_ratio")),
    "_survival": ("effect", ("hazard_ratio", "restricted_mean")),
    "_wilcoxon": ("scores", ("wilcoxon",)),
    "_m_scores": ("scores", ("huber", "group_huber", "mean")),
    "_binary": ("scores", ("binary",)),
    "_weighted_ranks": ("scores", ("u858", "u868", "u878", "u888")),
}


def _named_by(argument: str) -> list[str]:
    return [name for given, names in REGISTRY.values() if given == argument for name in names]


EFFECTS = ("auto", "shift", *_named_by("effect"))
SCORES = ("auto", *_named_by("scores"))
