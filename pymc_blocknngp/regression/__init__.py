"""From a table and a formula to a `Fit`, and the questions that it answers."""
