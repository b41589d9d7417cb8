"""Models that run on all series at once: the experts of "auto" for weeks, months and years."""
