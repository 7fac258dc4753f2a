"""What all estimators share, from the sample to the `Fit`."""
