"""Pictures of graphs and of posteriors. Each function takes `ax=` and returns it."""
