"""Random fields: preparing them for use, their kriged moments and their cell averages."""
