"""What lies behind a result: its numbers, their uncertainty, and the checks on them."""
