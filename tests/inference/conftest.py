import warnings

import pytest

from effmod import SmallSubgroupWarning


@pytest.fixture(autouse=True)
def _small_cases_are_meant_to_be_small():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallSubgroupWarning)
        yield
