"""Loan tables and their monthly histories."""
