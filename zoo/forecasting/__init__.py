"""From a model and a context to a `Forecast`, and from that to tables."""
