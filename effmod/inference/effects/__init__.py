"""A statistic for each effect measure behind one interface, and the bounds under Γ."""
