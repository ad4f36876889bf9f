"""Temporal data pooling and its rivals (Yang and Youn 2023)."""
