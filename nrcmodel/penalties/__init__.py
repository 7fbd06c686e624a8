"""Penalties: CVXPY expressions of the form psi1 − (psi2 □ phi)(arg)."""
