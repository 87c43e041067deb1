"""What is left unmatched: a model to adjust for it, and checks of how much there is."""
