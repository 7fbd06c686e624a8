"""Why the whole cost is convex: its curvature H, the test of H ⪰ K, and the design of B."""
