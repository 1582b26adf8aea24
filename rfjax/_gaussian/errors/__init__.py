"""Measuring how far the covariance that is drawn is from the one asked for."""
