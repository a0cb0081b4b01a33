"""Methods for an objective of the user's."""
