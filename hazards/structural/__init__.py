"""Models that derive default from option theory."""
