"""Matched sets, covariates and their validation."""
