"""T-MAML: a forecaster for a home with days of history (He, chapter 6)."""
