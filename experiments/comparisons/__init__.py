"""Methods and baselines, scored side by side on a test span."""
