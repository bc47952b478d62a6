"""Choosing a filter: the candidates, their race, the judging, and the report."""
