"""Curvature bounds, the overall-convexity LMI, and the design of B."""
