"""Memory limits and progress bars."""
