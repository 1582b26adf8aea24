"""Leading eigenpairs of covariance operators, with fixed signs and derivatives."""
