"""Users' tables, and the numbers, labels and times in their columns."""
