"""The problem, its rates and gradients, projections and starts."""
