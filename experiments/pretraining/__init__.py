"""Rebuilds the forecaster's weights that come with the package."""
