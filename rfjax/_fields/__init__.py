"""Random fields, their marginals, and the data that condition them."""
