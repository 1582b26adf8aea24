"""The names of the designs, which the command line lists without loading JAX."""

DESIGNS = (
    "monte_carlo",
    "antithetic",
    "latin_hypercube",
    "latin_hypercube_median",
    "latin_hypercube_mean",
    "latin_hypercube_controlled",
    "sobol",
)
# Row i of these depends on the key and i alone, and not on the number of rows.
ROW_WISE = ("monte_carlo", "antithetic")
