"""The explicit program that the interior point takes: its cones and its KKT residuals."""
