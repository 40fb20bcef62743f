"""Feeds, the packet buffer, early warning, final solutions and the saved state of `live`."""
