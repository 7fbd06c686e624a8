"""The thresholds that several methods share, each for one purpose."""

# The relative error of a sum of many products. No solver can be asked for less.
ROUNDING = 1e-14
# That of a sum of terms that are sums themselves.
VALUE_ROUNDING = 10 * ROUNDING
# Added to a Gram matrix with a unit diagonal, so that dependent columns leave it solvable.
RIDGE = 1e-12
# Against the usual curvature: a flatter direction is not told from a flat one.
LEAST_CURVATURE = 1e-6
# The fraction-to-the-boundary rule: a step keeps the rest of its distance from a domain's edge.
TO_BOUNDARY = 0.99
# A line search gives up after halving its step this often, as the step is then lost in rounding.
HALVINGS = 60
