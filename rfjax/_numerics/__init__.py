"""Algebra, eigensolvers, searches for neighbours, and special functions."""
