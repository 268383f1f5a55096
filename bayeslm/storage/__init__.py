"""The saved file. docs/saving.md describes its format."""
