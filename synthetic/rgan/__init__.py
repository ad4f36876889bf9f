"""R-GAN: a generator of readings, learned from real ones (Fekri, chapter 4)."""
