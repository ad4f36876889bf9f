"""Training at real sites. Only `flower` and `loopback` need Flower."""
