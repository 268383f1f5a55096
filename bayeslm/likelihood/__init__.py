"""A model bound to a panel: its likelihood, information, reported arrays and labels."""
