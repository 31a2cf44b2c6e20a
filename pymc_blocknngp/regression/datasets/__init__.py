"""From a table and a formula to the checked arrays of a regression."""
