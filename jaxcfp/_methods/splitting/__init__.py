"""Methods that meet each simple set through its projection."""
