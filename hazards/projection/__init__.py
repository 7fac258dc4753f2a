"""Prepayments, defaults and losses along future paths of the market."""
