"""The overall-convexity condition H ⪰ K, its tests, and the certificate."""
