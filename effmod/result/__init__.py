"""The frozen result of a fit, which is all that reports read."""
