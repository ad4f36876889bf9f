"""The Flax modules of load super-resolution."""
