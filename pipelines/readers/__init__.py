"""Readers for the files that a study names."""
