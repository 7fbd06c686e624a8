"""Solvers for the convex programs that the two DCA steps pose."""
