"""The steps of DCA as parametrised CVXPY problems, each compiled once and solved many times."""
