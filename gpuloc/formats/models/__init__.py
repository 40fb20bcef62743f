"""Velocity models, travel-time grids and station corrections."""
