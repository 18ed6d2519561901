"""Recognising Windows-1252, which Excel writes in Western Europe and the Americas, with no byte-order mark.

Text in another code page turns to nonsense when read as Windows-1252: runs of accents, or signs and capitals
inside words.
"""

import re
from collections.abc import Callable, Iterator

from kextd.errors import KextdError, quote
from kextd.files.text import Lines

_SMALL, _CAPITAL = "ßà-ïñ-öø-üœš", "À-ÏÑ-ÖØ-ÜŒŠ"
_ACCENTED = _SMALL + _CAPITAL
_LETTER = f"A-Za-z{_ACCENTED}"
_JOINERS, _QUOTES, _SIGNS = "’´–—…·\xa0\xadµºª×", "‘“”„«»¿¡•", "€£¥¢©®™°±§²³¼½¾"
_NONSENSE = re.compile(
    rf"""[^\x00-\x7f{_ACCENTED}{_JOINERS}{_QUOTES}{_SIGNS}]
       | [{_ACCENTED}]{{3}}
       | (?<![{_LETTER}])(?![àèéåøöÀÈÉÅØÖ](?![{_LETTER}]))[{_ACCENTED}]+(?![{_LETTER}])
       | [a-z{_SMALL}][{_CAPITAL}]
       | [{_LETTER}][{_QUOTES}][{_LETTER}]
       | [{_SIGNS}][a-z{_SMALL}]
       # Windows-1250 and -1257 have consonants where this has vowels, and the reverse. Below: ř, č, ě, ů, ń, ś, ő, ă, ć
       | [aeiouyáéíAEIOU]ø | ø[áéí] | Ø[áéí] | [èÈ][aeiouyáéí] | [aeouáí]è[ckn] | [ìòù][{_LETTER}]
       | ñ(?![aeiouáéíóú]) | [œŒ](?![uidnt]) | õ(?!e) | ã(?![oeis]|\b) | iæ\b""",
    re.VERBOSE,
)
_UTF8 = re.compile(r"[^\x00-\x7f\udc80-\udcff]")
_NOT_ASCII = re.compile(r"[\w']{0,20}[^\x00-\x7f][\w']{0,20}")


def recoded(source: Iterator[Lines], notice: Callable[[str], object]) -> Iterator[Lines]:
    """Lines that were decoded as UTF-8, decoded again if they prove to be Windows-1252.

    Otherwise the bytes that did not decode are left, to be refused with their line.
    """
    western = False
    for first, lines in source:
        text = "\n".join(lines)
        if not text.isascii():
            if utf8 := _UTF8.search(text):
                if western:
                    line = first + text.count("\n", 0, utf8.start())
                    raise KextdError(f"line {line} is UTF-8, and lines above it are not; save the file in one encoding")
                yield first, lines
                yield from source
                return
            text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
            if not _NONSENSE.search(text):
                lines = text.split("\n")
                if not western and (word := _NOT_ASCII.search(text)):
                    notice(
                        f"The file is not UTF-8, and is read as Windows-1252, which gives {quote(word[0])}. "
                        "If that is wrong, give --encoding."
                    )
                western = True
        yield first, lines
