"""The methods, one to a file. `base` has the protocol."""
