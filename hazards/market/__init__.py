"""Rates, house prices and other dated series by area."""
