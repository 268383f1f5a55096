"""Who is in which state or class, now and at later occasions."""
