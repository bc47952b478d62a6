"""Logs, models and saved results on disk."""
