"""From any PyMC model that holds such a process to its posterior, predictions and criteria."""
