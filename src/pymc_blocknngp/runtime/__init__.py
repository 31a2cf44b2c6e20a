"""Memory limits, progress bars and clusters."""
