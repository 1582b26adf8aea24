"""Tables of readings or of points."""
