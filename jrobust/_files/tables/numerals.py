"""From cells to numbers, whichever decimal mark they use."""

import re
from collections.abc import Sequence, Set

import numpy as np
from jaxtyping import Float

from ..errors import quoted
from .columns import MISSING, Column, first

_WORDS = {"true": "1", "false": "0"}
_MARK_NAMES = {".": "point", ",": "comma"}
# Either a thousand and more, or one and a bit.
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_LAST_MARK = re.compile(r"[-+−]?[\d\s.,']*([.,])\d*(?:[eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'\s]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def find_decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    """The mark that the first unambiguous number uses. Cells that disagree are refused when they are read."""
    doubtful = None
    for column in columns:
        if not isinstance(column.cells, list):
            continue
        for row, cell in enumerate(map(str.strip, column.cells)):
            if ("." in cell or "," in cell) and (match := _LAST_MARK.fullmatch(cell)):
                if cell.count(match[1]) > 1:
                    continue
                if not _AMBIGUOUS.fullmatch(cell):
                    return match[1]
                # Semicolons go with the locales in which a point groups thousands.
                if doubtful is None and (match[1] == "," or delimiter == ";"):
                    doubtful = column.error(
                        row,
                        f"the {_MARK_NAMES[match[1]]} in {quoted(cell)} could mark decimals or thousands. "
                        "Set the `decimal` option to '.' or ','.",
                    )
    if doubtful:
        raise doubtful
    return "."


class Numerals:
    """How one log spells its numbers. `certain` means that the user stated the decimal mark."""

    def __init__(self, mark: str, certain: bool) -> None:
        self.mark, self.certain = mark, certain
        self.other = "," if mark == "." else "."

    def values(self, column: Column, missing: Set[str] = frozenset()) -> Float[np.ndarray, " T"]:
        """Finite numbers, with NaN for the missing ones."""
        return self.read(column, missing)[0]

    def read(self, column: Column, missing: Set[str] = frozenset()) -> tuple[np.ndarray, list[str] | None]:
        """The values and, if the cells are text, their digits in Python's spelling."""
        if isinstance(column.cells, list):
            values, texts = self._from_text(column, column.cells, MISSING.union(missing))
        elif column.cells.dtype.kind in "iufb":
            values, texts = column.cells.astype(np.float64), None
        else:
            raise column.error(0, f"{column.cells.dtype} values are not real numbers. Convert the column.")
        for word in missing:
            if (sentinel := _float_or_none(word.replace(self.mark, ".").replace("−", "-"))) is not None:
                values[np.isin(values, _as_stored(sentinel))] = np.nan
        if (row := first(np.isinf(values))) is not None:
            raise column.error(
                row,
                f"{quoted(column.cells[row])} is not finite. "
                "Correct it. If it means that an output has no reading, list it in the `missing` option.",
            )
        return values, texts

    def _from_text(
        self, column: Column, cells: list[str], missing: frozenset[str]
    ) -> tuple[np.ndarray, list[str]]:
        joined = "".join(cells)
        if self.other not in joined and "_" not in joined:
            texts = [cell.replace(",", ".") for cell in cells] if self.mark == "," else cells
            texts = [text or "nan" for text in texts]
            try:
                return np.fromiter(map(float, texts), np.float64, len(texts)), texts
            except ValueError:
                pass
        texts = [self._respell(column, row, cell, missing) for row, cell in enumerate(cells)]
        return np.fromiter(map(float, texts), np.float64, len(texts)), texts

    def _respell(self, column: Column, row: int, cell: str, missing: frozenset[str]) -> str:
        text = cell.strip().casefold()
        if text in missing:
            return "nan"
        text = _WORDS.get(text, text).replace("−", "-")
        settled = self.certain or self.mark in text or self.other not in text
        if settled and _GROUPED[self.mark].fullmatch(text):
            text = re.sub(rf"[{self.other}'\s]", "", text)
        if self.other in text and _LAST_MARK.fullmatch(text):
            raise column.error(
                row,
                f"{quoted(cell)} has a {_MARK_NAMES[self.other]}, but the file's decimal mark is taken to be "
                f"a {_MARK_NAMES[self.mark]}. Correct the cell, or state the mark with the `decimal` option.",
            )
        text = text.replace(",", ".")
        # Python alone would read 1_0 as ten.
        if "_" in text or _float_or_none(text) is None:
            raise column.error(
                row,
                f"{quoted(cell)} is not a number. Correct the cell or delete the row. "
                "If it means that an output has no reading, list it in the `missing` option.",
            )
        return text


def _as_stored(number: float) -> list[float]:
    """Itself, and what a logger that works in single precision makes of it."""
    limits = np.finfo(np.float32)
    fits = float(limits.tiny) <= abs(number) <= float(limits.max)
    return [number, float(np.float32(number))] if fits else [number]


def _float_or_none(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
