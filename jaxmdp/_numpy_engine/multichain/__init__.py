"""Models whose optimal gain may differ by state, and bias-optimal policies."""
