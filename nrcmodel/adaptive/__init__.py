"""Adaptive penalties: a convex pilot, weights from its solution, and then the second stage."""
