"""The one loop, the final check, and the choice of method."""
