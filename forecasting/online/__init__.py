"""Forecasters that learn from a stream of readings (Fekri, chapter 5)."""
