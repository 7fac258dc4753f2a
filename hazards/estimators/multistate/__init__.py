"""A multinomial logit for each payment state, on the loan-quarters."""
