"""The inside of the joint likelihood: its data blocks, parameters and compiled kernels."""
