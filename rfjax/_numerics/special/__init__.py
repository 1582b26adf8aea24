"""Special functions that JAX lacks, differentiable in all their arguments."""
