"""From a call to a program, and back."""
