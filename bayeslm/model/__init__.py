"""The model description, and a model bound to a panel: likelihood, score and information."""
