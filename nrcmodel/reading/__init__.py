"""The only code that looks inside CVXPY expression trees. It returns the plain model."""
