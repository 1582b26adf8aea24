"""Fitting a field to data by maximum likelihood, and variograms."""
