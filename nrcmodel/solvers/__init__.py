"""Solvers of one convex program, each a named method with the needs that it declares."""
