"""Federated algorithms. A file that registers one makes it a `--method`."""
