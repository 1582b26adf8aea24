"""Marginal distributions, trends, and the Nataf model that links them to a Gaussian field."""
