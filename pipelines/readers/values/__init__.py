"""What a cell's text means: a number, a rate, a date or a state."""
