"""Nonparametric hazards by cell, and the sample that they are mapped to."""
