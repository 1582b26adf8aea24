"""The density of measured values under a field: exact, restricted and from neighbours."""
