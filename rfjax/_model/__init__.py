"""What a field is made of: kernels, marginals, and their parameters."""
