"""Implements temporal data pooling and its baselines (Yang and Youn 2023)."""
