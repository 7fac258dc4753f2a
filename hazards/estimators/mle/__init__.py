"""The joint likelihood of prepayment and default."""
