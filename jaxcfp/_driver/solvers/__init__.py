"""How the driver starts, stops and reads each solver of `project` and `minimize`."""
