"""Warn when rounding decides a filter's answer.

The checks read a finished run. Bounds that need only its rows clear nearly every run. The model is evaluated, at
a few rows, only for one that they do not clear.
"""
