"""The primal-dual hybrid gradient method, which needs only products with the linear maps."""
