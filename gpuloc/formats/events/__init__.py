"""Catalogues of events."""
