"""Observations, and kriging from all of them or from neighbours."""
