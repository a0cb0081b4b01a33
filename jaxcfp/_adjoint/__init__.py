"""The derivative of a solution, from its KKT conditions."""
