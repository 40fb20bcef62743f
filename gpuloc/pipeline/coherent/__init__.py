"""`[imaging] condition = "coherent"`: from a project to a calibrated array and its events."""
