"""The general step, on a conic solver."""
