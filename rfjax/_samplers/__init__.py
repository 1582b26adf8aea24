"""Maps from many variables to a field at fixed points, which keep all of its variance."""
