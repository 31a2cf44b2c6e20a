"""Memory limits, progress bars and parallel evaluations."""
