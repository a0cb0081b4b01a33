"""From a user's jaxpr to its curvature, and to simple sets of maps."""
