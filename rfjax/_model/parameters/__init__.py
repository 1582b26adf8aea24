"""Parameters: their names, their ranges, and their maps from unconstrained numbers."""
