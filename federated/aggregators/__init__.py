"""An aggregator in each file, which registers it."""
