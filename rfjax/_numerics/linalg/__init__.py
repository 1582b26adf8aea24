"""Products at full precision, Cholesky factors and symmetric operators."""
