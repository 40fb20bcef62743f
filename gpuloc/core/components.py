"""What channel codes say: the instrument, the component, and which components belong together."""

import re
from collections.abc import Collection
from functools import lru_cache

LAYOUTS = (
    *("ZNE", "Z12", "ZXY", "ZRT", "ZLT", "Z23", "UNE", "UXY", "U12", "312", "3NE", "UVW"),
    *("VNE", "V12", "VLT", "VRT", "234", "012", "645", "LQT", "ABC"),
)
"""The components of one sensor, the likeliest set first. The first of each stands for the vertical.

Fairfield's nodes have 234, Reftek's recorders 012, and accelerographs VLT.
"""

_WORDS = {
    "Z": r"U-?D|UP|VERT(?:ICAL)?",
    "V": r"DO?WN",
    "N": r"N-?S|NORTH",
    "E": r"E-?W|EAST",
}
_AZIMUTH = re.compile(r"(?!005)[0-3]\d[05]|[4-9][05]")


@lru_cache(maxsize=4096)
def split_code(code: str) -> tuple[str, str]:
    """Return the part of a channel's code that names its instrument, and its component's letter.

    Strong-motion networks write components as words or azimuths. KiK-net adds a sensor's number.

    >>> [split_code(code) for code in ("HHZ", "UD2", "N-S", "HN_EW", "090")]
    [('HH', 'Z'), ('2', 'Z'), ('', 'N'), ('HN_', 'E'), ('', '2')]
    """
    code = code.upper()
    for letter, words in _WORDS.items():
        # One letter before a word would make a SEED code, such as BUD.
        if found := re.fullmatch(rf"(|.{{2,}})(?:{words})(\d?)", code):
            return found[1] + found[2], letter
    if _AZIMUTH.fullmatch(code):
        return "", "2" if 45 < int(code) % 180 <= 135 else "1"
    if code in ("H1", "H2"):
        return "", code[1]
    return code[:-1], code[-1:]


def layout_of(letters: Collection[str]) -> str:
    """Return the layout that holds most of some components, with its vertical among them if any.

    >>> layout_of("432"), layout_of("23"), layout_of("12")
    ('234', '312', 'Z12')
    """
    return _layout_of(frozenset(letters))


@lru_cache(maxsize=4096)
def _layout_of(own: frozenset[str]) -> str:
    layouts = [layout for layout in LAYOUTS if layout[0] == "Z" or "Z" not in own]
    verticals = own & set("ZU3V")
    return max(layouts, key=lambda layout: (len(own.intersection(layout)), layout[0] in verticals))
