"""`Fit`, the questions that it answers, and its file format."""
