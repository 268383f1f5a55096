"""A model's description, its structure, and a panel as that model sees it."""
