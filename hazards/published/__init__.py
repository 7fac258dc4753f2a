"""Models whose coefficients a paper prints."""
