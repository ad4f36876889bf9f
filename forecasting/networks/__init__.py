"""Forecast networks. A file that registers one makes it an `--architecture`."""
