"""Designs for the standard normal variables, and their placement on devices."""
