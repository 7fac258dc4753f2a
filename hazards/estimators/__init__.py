"""Estimators, and the formulas and results that they share."""
