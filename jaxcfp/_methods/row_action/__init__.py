"""Methods that visit the constraints one at a time, or in groups."""
