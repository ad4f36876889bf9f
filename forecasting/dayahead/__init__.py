"""Forecasts from load, weather and holidays, with attention (Xiong, chapters 3 and 4)."""
