"""The corrected SPE: a regression on the hazards of cells cut on the terms themselves."""
