"""The borrower's option to prepay: annuities, POPTION and Tian's lattice."""
