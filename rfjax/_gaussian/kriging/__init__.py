"""Conditioning on Gaussian data: from all of them, or from neighbours."""
