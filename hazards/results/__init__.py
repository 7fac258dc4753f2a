"""What a fit holds, and what follows from it alone: predictions, tests, its saved form."""
