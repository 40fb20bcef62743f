"""The steps that jobs share, from a plan to finished events."""
