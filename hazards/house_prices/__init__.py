"""House price indexes from repeat sales, and the dispersion of houses around them."""
