"""One solve: the plan, the DC iteration, when it stops, and the result."""
