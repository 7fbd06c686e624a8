"""A primal-dual interior-point method on the structure of the plain model."""
