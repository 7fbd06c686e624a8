"""Canonicalisation: from CVXPY expression trees to the plain model."""
