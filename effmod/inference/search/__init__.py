"""The search over τ, for the overall test and for intervals."""
