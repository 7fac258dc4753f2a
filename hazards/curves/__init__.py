"""Hazards, survival and incidence from counts of loans."""
