"""Waveform files. A format's module can `scan` a file for its runs and `read` parts of them."""
