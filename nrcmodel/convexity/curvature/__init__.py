"""What the convex part offers: intervals on the feasible set, and the curvature bound H."""
