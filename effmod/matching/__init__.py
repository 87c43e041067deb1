"""Optimal matching and covariate balance."""
