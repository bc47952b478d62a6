"""Typesets the manual's ```math blocks as MathML, so that the site needs no script to show them."""

from typing import Any

from latex2mathml.converter import convert


def fence(source: str, *_: Any, **__: Any) -> str:
    return f'<div style="overflow: auto hidden; padding: 0.6em 0">{convert(source, display="block")}</div>'
