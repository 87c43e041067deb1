"""Estimators that split the sets, discover subgroups and test them."""
