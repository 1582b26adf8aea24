"""Fitting a field to data, or to any differentiable loss."""
