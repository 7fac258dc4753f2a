"""Arrays, compiled kernels and the workers that run them."""
