"""Loans and panels as frames: ages at risk, groups, weights, partitions, and checks on them."""
