"""Reading logs, and writing estimates as tables."""
