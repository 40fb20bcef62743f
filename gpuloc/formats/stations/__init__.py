"""Station lists and instrument responses."""
