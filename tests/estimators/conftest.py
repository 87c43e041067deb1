from tests.inference.conftest import _small_cases_are_meant_to_be_small  # noqa: F401
