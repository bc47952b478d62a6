"""The one driver that integrates a filter."""
