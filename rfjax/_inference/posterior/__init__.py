"""The posterior of a field's parameters, given data."""
