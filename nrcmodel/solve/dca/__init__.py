"""The DC algorithm: the map, its acceleration, and when to stop."""
