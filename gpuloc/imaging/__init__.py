"""From features to events: search, detection, hypocentre and uncertainty."""
