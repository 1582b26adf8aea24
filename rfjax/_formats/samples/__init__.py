"""Files of samples, and templates for solvers."""
