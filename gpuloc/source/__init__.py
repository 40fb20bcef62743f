"""What happened at the source: its size and its mechanism."""
