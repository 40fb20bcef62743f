"""The experiments of `python -m bench waves`."""
