"""From records to features: channel selection, filters, characteristic functions."""
