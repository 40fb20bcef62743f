"""The steps of time-reversal imaging."""
