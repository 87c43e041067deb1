"""Simulation designs, power and example studies."""
