"""The field at new sites."""
