"""Maximum likelihood by accelerated EM."""
