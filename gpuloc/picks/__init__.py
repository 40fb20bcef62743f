"""Arrival times: picking them, and locating and relocating events from them."""
