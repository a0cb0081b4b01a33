"""A primal-dual interior-point method on the homogeneous self-dual embedding."""
