"""Scores, bounds under hidden bias and the submax test."""
