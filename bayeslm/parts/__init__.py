"""The pieces of a model. Each owns its parameters, priors, tables and reported quantities."""
