"""From waveforms to characteristic functions, by way of channel selection and filters."""
