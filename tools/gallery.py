"""Draw the gallery's pictures from its own code: `python -m tools.gallery`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent.parent / "docs"


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 80
    blocks = re.findall(r"^```python\n(.*?)^```$", (DOCS / "gallery.md").read_text("utf-8"), re.M | re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in blocks:
            exec(code, {})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "pictures" / picture.name)


if __name__ == "__main__":
    main()
