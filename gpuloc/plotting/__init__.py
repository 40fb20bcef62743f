"""Figures, the HTML page, and the small summaries of a run that they are drawn from."""
