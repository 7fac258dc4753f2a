"""Plots on matplotlib axes, and the finished figures made of them."""
