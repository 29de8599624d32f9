"""Static curves around the linear model. They change its data, and nothing else of it."""
