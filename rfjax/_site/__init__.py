"""A model with its data and its domain: where a fit starts, and what is checked."""
