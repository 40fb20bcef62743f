"""Methods beyond rays: finite differences, Gaussian beams and time reversal."""
