"""The econometrics of mortgage prepayment and default."""
