"""The numerics of the test, with no scikit-learn."""
