"""The density of Gaussian data: exact, or by Vecchia's approximation."""
