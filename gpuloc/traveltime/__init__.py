"""Velocity models, travel times through them, and the store that keeps the cubes."""
