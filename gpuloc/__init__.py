"""Find and locate earthquakes by imaging."""
