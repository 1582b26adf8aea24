"""What a parameter is: its name, its range and its link to an unconstrained number."""
