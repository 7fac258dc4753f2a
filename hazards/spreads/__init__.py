"""Mortgage spreads and default against LTV: Krainer, LeRoy and O (2009), section 3."""
