"""The front door: from a table to an answer, by way of the estimators."""
