"""Boxes, meshes and their quadrature rules, kept on the host in float64."""
