"""The report of a design, as one HTML file."""
