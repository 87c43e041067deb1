"""Every registered measure goes through the tables, the words and the plots."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from effmod import SubgroupDiscovery, SubmaxTest
from effmod.cli._main import main
from effmod.data._errors import InputError
from effmod.inference.measures import REGISTRY
from effmod.report._methods import methods
from effmod.result._result import result_of

CHOICES = [(argument, name) for argument, names in REGISTRY.values() for name in names]


def outcomes(old, rng):
    """A large effect among the old, in the first kind of outcome that the measure takes."""
    size = rng.exponential(np.c_[1 + 5 * old, np.ones(len(old))])
    yield size, {}
    yield 1 * (size > 1), {}
    yield size.clip(max=3), {"event": size < 3}


def fitted(model, X, old):
    for y, event in outcomes(old, np.random.default_rng(1)):
        try:
            return model.fit(X, y, **event)
        except InputError as error:
            refusal = error
    raise refusal


@pytest.mark.parametrize("null", ["constant_effect", "no_effect"])
@pytest.mark.parametrize(("argument", "name"), CHOICES, ids=[name for _, name in CHOICES])
def test_a_measure_is_described_everywhere(argument, name, null):
    old = np.arange(600) % 2
    horizon = 2 if name == "restricted_mean" else None
    test = SubmaxTest(null=null, horizon=horizon, **{argument: name})
    model = SubgroupDiscovery(test=test, random_state=0)
    fitted(model, pd.DataFrame({"old": old}), old)
    measure, summary = result_of(model).deciding.measure, model.summary()
    assert name in (model.effect_, model.test_.scores_)
    assert model.reject_

    table = summary.tables["subgroups"]
    assert np.isfinite(table[["estimate", "ci_low", "ci_high", "deviate"]]).all(axis=None)
    # Larger outcomes are longer times, and so a lower hazard.
    rises = table["estimate"]["old = 1"] > table["estimate"]["old = 0"]
    assert rises == (name != "hazard_ratio")
    assert ("treated_rate" in table) == (name in ("odds_ratio", "binary"))
    assert model.split_table()["confirmed"].tolist() == [True]
    assert name in json.loads(summary.to_json())["settings"].values()

    text = " ".join(str(summary).split())
    for words in (f"measured as the {measure.name}", measure.about, measure.scores_name):
        assert words in text
    assert measure.heading in summary.to_latex().replace(r"\strut\\", " ")
    paragraph = methods(summary._result, summary._context)[0]
    tested = measure if null == "constant_effect" else measure.for_no_effect()
    assert re.split(r"[{[]", tested.method)[0] in paragraph
    assert not re.search(r"[{}@]|None", paragraph)

    assert measure.heading in model.plot_forest().get_xlabel()
    assert not re.search(r"[{}]|None|^$", model.plot_scores().get_xlabel())
    plt.close("all")
    if null == "constant_effect":
        assert summary.to_html().count("<img") >= 5


def test_the_commands_offer_every_name():
    options = {option.name: option for option in main.commands["discover"].params}
    for argument, name in CHOICES:
        assert name in options[argument].type.choices
