"""Table 1: summary statistics and correlations of a panel, or of the sample that a model used."""
