"""A MkDocs hook that typesets ```math blocks as MathML, so that the site needs no script to show them."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    typeset = lambda block: (
        f'<div style="overflow: auto hidden; padding: 0.6em 0">{convert(block[1], display="block")}</div>'
    )
    return re.sub(r"^```math\n(.*?)\n```$", typeset, markdown, flags=re.MULTILINE | re.DOTALL)
