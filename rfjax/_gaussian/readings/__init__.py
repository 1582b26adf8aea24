"""Measured values, and the Gaussian data that stand for them."""
