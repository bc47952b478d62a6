"""A small compiler, from a JAX program for one trajectory to machine code for a vector of them.

It knows nothing of filters. docs/architecture.md follows a program through its stages.
"""
