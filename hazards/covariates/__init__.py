"""The covariates that follow the market, each defined once for history and for future paths."""
