"""Formulas: what they may say, what they learn from data, and their columns."""
