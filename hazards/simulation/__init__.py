"""Simulated loans, markets and house sales with known coefficients."""
