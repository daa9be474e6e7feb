"""Whether text looks drawn at random, as a key does, or written, as a name does.

Names are made of words, and change between letters and digits, or in letter case, only now and
then. A random text does so at every other character, and has pairs of letters that words lack.
Each such place is a break, and a text with many breaks for its length looks random.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

SHORTEST = 8  # characters
SHORTEST_LOWER = 12  # with no capital; devices and formats have such names, as nvme1n1p2
LONG = 16  # from here on, chance has less room to make a name look random

# Each letter, then those that follow it in the commonest words of Python's standard library.
_FOLLOWERS = """
    abcdfghiklmnprstuvwxyz baceijloprsuy cacdehiklmnorstuy dabcdefgilnoprstuy
    eabcdefghiklmnopqrstuvwxy fadefilorstuy gaeghilnorstu haeilortuy iabcdefgklmnoprstvxz jaeosu
    kaegilsu lacdefilnopstuvy mabdeilmopstuy nacdefgiklmnoprstuvy oabcdefgiklmnoprstuvwx
    pacdefhiloprstuy qlu rabcdefgiklmnoprstuvwy sabcdefghiklmnopqrstuwy tabcdefhilmnoprstuvwy
    uabcdefgilmnoprst vaeio waehinors xceipt yaeilmnopst zaeio
"""
_PAIRS = {(row[0], letter) for row in _FOLLOWERS.split() for letter in row[1:]}

_STRETCH = re.compile(r"[A-Za-z0-9][A-Za-z0-9_+-]{7,}={0,2}(?<![_+-])")
_CHUNK = re.compile(r"[A-Za-z0-9]{8,}")
_PIECE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_HEX = re.compile(r"(?=.*\d)(?=.*[a-fA-F])(?:0x)?(?:[0-9a-f]{16,}|[0-9A-F]{16,})")
_UUID = re.compile(r"(?i)[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_GROUPED = re.compile(
    r"(?:[A-Za-z0-9]{4}-){3,}[A-Za-z0-9]{4}|(?:[A-Za-z0-9]{5}-){2,}[A-Za-z0-9]{5}"
)
_WITH_SYMBOLS = re.compile(r"""(?<![^\s"'=:])[\w!@#$%^&*?+~.-]{8,40}(?![^\s"'])""", re.ASCII)
_CLASSES = tuple(map(re.compile, ("[a-z]", "[A-Z]", r"\d", r"[!@#$%^&*?]")))
# These are random or look it, and grant nothing: a digest, and the id of an AWS resource.
_PUBLIC = re.compile(
    r"\bsha\d{1,3}[:-][A-Za-z0-9+/=]+|\bdata:[\w/.+-]+;base64,[A-Za-z0-9+/=]+"
    r"|\b(?!key|tok|sk-|api)[a-z]{1,8}(?:-[a-z]+)?-(?:0[0-9a-f]{16}|[0-9a-f]{8})(?![\w-])"
)


def random_parts(text: str) -> list[str]:
    """The stretches of `text` that look random enough to be a credential, each once.

    A hash or a UUID is among them, since keys have those forms too.

    >>> random_parts("deploy --region eu-west-1 --model gpt-4o-2024-08-06 /srv/v1.4.2 q7Zk2XwP9fLm")
    ['q7Zk2XwP9fLm']
    """
    text = _PUBLIC.sub(" ", text)
    found = [word for word in _WITH_SYMBOLS.findall(text) if _is_password(word)]
    stretches = (own for own in _STRETCH.findall(text) if not any(own in word for word in found))
    return list(dict.fromkeys([*found, *filter(_is_random, stretches)]))


def _is_random(stretch: str) -> bool:
    if _UUID.search(stretch):
        return True
    if _GROUPED.fullmatch(stretch):  # as a licence key is
        groups = stretch.split("-")
        return sum(map(_breaks, groups)) >= 1.25 * len(groups)
    return any(_HEX.fullmatch(own) or _is_broken(own) for own in _CHUNK.findall(stretch))


def _is_password(word: str) -> bool:
    """One with symbols, which cut it into parts too short to judge."""
    if not all(kind.search(word) for kind in _CLASSES):
        return False
    parts = re.findall("[A-Za-z0-9]+", word)
    return sum(map(_breaks, parts)) + len(re.findall(r"[!@#$%^&*?]", word)) >= 0.35 * len(word)


def _is_broken(chunk: str) -> bool:
    if len(chunk) < SHORTEST_LOWER and chunk == chunk.lower():
        return False
    return _breaks(chunk) >= max(4, len(chunk) * (0.3 if len(chunk) >= LONG else 0.38))


def _breaks(chunk: str) -> float:
    return sum(_break_weights(_PIECE.findall(chunk)))


def _break_weights(pieces: list[str]) -> Iterator[float]:
    for before, piece in pairwise(pieces):
        starts_word = piece.isalpha() and len(piece) > 3
        ends_word = before.isalpha() and len(before) > 3
        yield 0.25 if starts_word and ends_word else 0.5 if starts_word or ends_word else 1
    for piece in pieces:
        if piece.isalpha():
            yield sum(pair not in _PAIRS for pair in pairwise(piece.lower()))
