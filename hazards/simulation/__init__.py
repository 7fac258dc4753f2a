"""Simulated loans, markets and house sales with known coefficients."""

from hazards.simulation.portfolio import Simulation, simulate

__all__ = ["Simulation", "simulate"]
