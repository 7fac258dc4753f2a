"""The challenger: gradient-boosted trees."""
