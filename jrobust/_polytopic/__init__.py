"""Robust H2 design over a polytope of plants."""
