"""The user's names as C identifiers and comments, which they cannot break out of."""

import re
import unicodedata
from collections.abc import Iterable

# With the prefix, an identifier stays within the 63 characters that C99 promises to tell apart.
_LONGEST_PREFIX, _LONGEST_WORD = 24, 28
# A header of such a name would hide the C library's own, once its folder is on the include path.
_SYSTEM_HEADERS = """
    alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math newlib setjmp
    signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string strings tgmath threads
    time uchar unistd wchar wctype
""".split()  # noqa: SIM905


def check_prefix(name: str) -> None:
    """It names files and functions that the user's code refers to, so it is refused and never altered."""
    if not isinstance(name, str) or not re.fullmatch(
        rf"[A-Za-z]\w{{,{_LONGEST_PREFIX - 1}}}", name, re.ASCII
    ):
        raise ValueError(
            f"`name` starts the C identifiers, so it must be a letter and then letters, digits or underscores, "
            f"at most {_LONGEST_PREFIX} in all and in ASCII. It is {name!r}."
        )
    if name.lower() in _SYSTEM_HEADERS:
        raise ValueError(f"`name` is {name!r}, so its header would hide <{name.lower()}.h>. Choose another.")


def identifiers(names: Iterable[str]) -> list[str]:
    """A different word of small letters, digits and underscores for each name, to follow a prefix."""
    words = [_word(name) or str(position) for position, name in enumerate(names)]
    unique = {word for word in words if words.count(word) == 1}
    taken, chosen = set(words), []
    for position, word in enumerate(words):
        if word not in unique:
            while word in taken:
                word = f"{word}_{position}"
            taken.add(word)
        chosen.append(word)
    return chosen


def _word(name: str) -> str:
    spelled = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    return "_".join(re.findall("[a-z0-9]+", spelled.lower()))[:_LONGEST_WORD].rstrip("_")


def _in_ascii(character: str) -> str:
    """θ becomes theta, and an accent is dropped."""
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
    if greek:
        return greek[1].replace("LAMDA", "LAMBDA")
    return "" if unicodedata.combining(character) else character if character.isascii() else "_"


def comment(text: str) -> str:
    """One line of ASCII, without what could open or close a comment, form a trigraph or join the next line."""
    return re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", text)
