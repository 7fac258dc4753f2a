"""What a variable does in a fitted hazard model, through all the terms that it enters."""
