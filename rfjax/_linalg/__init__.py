"""Symmetric operators, their leading eigenpairs, and the derivative of those."""
