"""Trains a forecaster for a home with days of history, by T-MAML (He, chapter 6)."""
