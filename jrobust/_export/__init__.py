"""A filter as portable C99."""
