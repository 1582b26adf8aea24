"""Optimizers, and the Hessian at an optimum."""
