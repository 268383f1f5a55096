"""The same models in other libraries. Nothing here imports bayeslm."""
