"""Runs a program written for one trajectory on many at once, entry by entry. It knows nothing of filters."""
