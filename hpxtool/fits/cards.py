"""Parse and format FITS header cards. Any card can be parsed, and only legal cards are written.

Importing astropy takes about as long as converting a map of nside 2048. So cards in the standard's simplest form are
parsed here, and astropy is imported only when a card has another form.

FITS allows only ASCII. The value and the comment of a `Card` may have any letter, which its image has as an escape
such as \\xb5. The keyword HPXESC lists those cards, because other programs' backslashes must be read as they stand.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

CARD_SIZE = 80
BLOCK_SIZE = 2880
COMMENTARY = frozenset({"COMMENT", "HISTORY", ""})
EMPTY_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}

_TEXT = r"'(?P<text>(?:[^']|'')*)'"
_COMMENT = r" *(?:/(?P<comment>.*))?"
_SIMPLE_CARD = re.compile(
    rf"(?=.{{8}}= )(?P<keyword>[A-Z0-9_-]+) *= +"
    rf"(?:{_TEXT}|(?P<flag>[TF])|(?P<integer>[+-]?\d+)|(?P<real>[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)){_COMMENT}"
)
_LOOSE_CARD = re.compile(r" {0,7}(?P<keyword>[A-Za-z0-9_-]{1,8}) *=(?P<rest>.*)", re.DOTALL)
_LOOSE_TEXT = re.compile(rf" *{_TEXT}{_COMMENT}", re.DOTALL)
_MANDATORY_KEYWORD = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|TFIELDS")
_MAX_STRING_LENGTH = 68  # the characters that fit between the quotes of one card
_ESCAPED_KEYWORDS = "HPXESC"
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U(?:000[0-9a-f]|0010)[0-9a-f]{4})")
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Card:
    """One header card."""

    keyword: str
    value: str | int | float | complex | None
    comment: str
    image: str
    """The card's text in the file: 80 characters, or a multiple of 80 if there are CONTINUE cards."""

    @property
    def is_hierarch(self) -> bool:
        return self.image.startswith("HIERARCH")

    @property
    def has_escapes(self) -> bool:
        return not f"{self.value}{self.comment}".isascii()

    def renamed(self, keyword: str) -> "Card":
        """Return a copy with another keyword, and exactly the same text for the value and the comment."""
        return replace(self, keyword=keyword, image=f"{keyword:8}{self.image[8:]}")


def make_card(keyword: str, value: str | int | float, comment: str = "") -> Card:
    """Return a legal card. A float keeps all its digits, and a long string continues on CONTINUE cards."""
    value, comment = _as_text(value) if isinstance(value, str) else value, _as_text(comment)
    written = str if f"{value}{comment}".isascii() else _escaped
    if isinstance(value, str):
        quoted = written(value).replace("'", "''")
        # A line break must not separate the two quotes that stand for one quote.
        *pieces, last = [quoted] if len(quoted) <= _MAX_STRING_LENGTH else re.findall(r"(?:''|[^']){1,33}", quoted)
        fields = [f"'{piece}&'" for piece in pieces] + [f"'{last:8}'".ljust(20)]
    elif isinstance(value, bool):
        fields = [("T" if value else "F").rjust(20)]
    else:
        fields = [str(value).upper().rjust(20)]
    if comment:
        fields[-1] += f" / {written(comment)}"
    starts = [f"{keyword:8}= "] + ["CONTINUE  "] * (len(fields) - 1)
    image = "".join(_fit_to_card(start + field) for start, field in zip(starts, fields, strict=True))
    return Card(keyword, value, comment, image)


def cards_of(values: Mapping[str, str | float]) -> list[Card]:
    """Return a card without a comment for each keyword and value."""
    return [make_card(keyword, value) for keyword, value in values.items()]


def table_structure(row_size: int, rows: int, fields: int, heap_size: int = 0) -> dict[str, str | int]:
    """Return the mandatory keywords that begin the header of a binary table."""
    sizes = {"NAXIS1": row_size, "NAXIS2": rows, "PCOUNT": heap_size, "GCOUNT": 1, "TFIELDS": fields}
    return {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, **sizes}


def with_card(cards: list[Card], keyword: str, value: str | int | float, comment: str = "") -> list[Card]:
    """Return `cards` with `keyword` set to `value`. An existing card keeps its position and its comment."""
    if not any(card.keyword == keyword for card in cards):
        return [*cards, make_card(keyword, value, comment)]
    return [
        make_card(keyword, value, card.comment) if card.keyword == keyword and card.value != value else card
        for card in cards
    ]


def comment_cards(text: str, keyword: str = "COMMENT") -> list[Card]:
    """Return as many commentary cards as `text` needs."""
    text = legal_text(text)
    lines = (text[start : start + 72] for start in range(0, len(text) or 1, 72))
    return [Card(keyword, line, "", _fit_to_card(f"{keyword:8}{line}")) for line in lines]


def format_header(cards: Iterable[Card]) -> bytes:
    """Return a header's bytes, with the END card, the padding, and a LONGSTRN card if any string is continued."""
    cards = list(cards)
    if escaped := [card.keyword for card in cards if card.has_escapes]:
        cards.append(make_card(_ESCAPED_KEYWORDS, " ".join(escaped), "these cards have backslash escapes"))
    if any(len(card.image) > CARD_SIZE for card in cards):
        first_optional = next(
            index for index, card in enumerate(cards) if not _MANDATORY_KEYWORD.fullmatch(card.keyword)
        )
        cards.insert(first_optional, make_card("LONGSTRN", "OGIP 1.0", "CONTINUE cards are used"))
    text = "".join(card.image for card in cards) + _fit_to_card("END")
    return text.encode("ascii") + b" " * (-len(text) % BLOCK_SIZE)


def parse_cards(images: Iterable[bytes]) -> tuple[list[Card], list[str]]:
    """Return legal cards for the 80-byte `images`, and the keywords of unreadable cards, which become comments."""
    cards: list[Card] = []
    unreadable = []
    for image in _join_continued(images):
        keyword = image[:8].strip().upper()
        if keyword in COMMENTARY and (keyword or not _LOOSE_CARD.fullmatch(image)):
            cards += comment_cards(image[8:].rstrip(), keyword)
        elif card := _parse_simple(image) or _repair(image):
            cards.append(card)
        else:
            cards += comment_cards(image.rstrip())
            unreadable.append(legal_text(re.split(r"[ =]", image.strip())[0][:8].upper()))
    escaped = {word for card in cards if card.keyword == _ESCAPED_KEYWORDS for word in str(card.value).split()}
    cards = [card for card in cards if card.keyword != _ESCAPED_KEYWORDS]
    return [_unescaped(card) if card.keyword in escaped else card for card in cards], unreadable


def legal_text(text: str) -> str:
    """Return `text` in the printable ASCII that FITS allows, with a backslash escape for each other character."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)


def _as_text(text: str) -> str:
    """Escape control characters and undecodable bytes for good, since no output can hold them."""
    return _NOT_TEXT.sub(lambda match: legal_text(match[0]), text)


def _escaped(text: str) -> str:
    """Return the legal text that `_unescaped` restores. A backslash that looks like an escape is itself escaped."""
    return legal_text(_ESCAPE.sub(r"\\x5c\1", text))


def _unescaped(card: Card) -> Card:
    def restored(text: str) -> str:
        return _as_text(_ESCAPE.sub(lambda match: chr(int(match[1][1:], 16)), text))

    value = restored(card.value) if isinstance(card.value, str) else card.value
    return replace(card, value=value, comment=restored(card.comment))


def _fit_to_card(line: str) -> str:
    return line[:CARD_SIZE].ljust(CARD_SIZE)


def _join_continued(images: Iterable[bytes]) -> Iterator[str]:
    """Decode the cards, and attach each CONTINUE card to the card that it continues."""
    pending = ""
    for image in images:
        try:
            text = image.decode("utf-8")
        except UnicodeDecodeError:
            text = image.decode("latin-1")
        text = _fit_to_card(text if text.isprintable() else re.sub(r"[\0\t\r\n]", " ", text))
        if text.startswith("CONTINUE") and re.search(r"&\s*' *(/.*)?$", pending[-CARD_SIZE:]):
            pending += text
            continue
        if pending.strip():
            yield pending
        pending = text
    if pending.strip():
        yield pending


@lru_cache(maxsize=4096)  # the files of a merge or a batch have most cards in common
def _parse_simple(image: str) -> Card | None:
    """Parse a legal card that holds a string, a boolean or a real number. Return None for any other card."""
    match = _SIMPLE_CARD.fullmatch(image) if len(image) == CARD_SIZE and legal_text(image) == image else None
    if match is None or match["keyword"] == "CONTINUE":
        return None
    value: str | int | float
    if match["text"] is not None:
        value = match["text"].replace("''", "'").rstrip()
    elif match["flag"]:
        value = match["flag"] == "T"
    else:
        value = int(match["integer"]) if match["integer"] else float(match["real"])
    return Card(match["keyword"], value, (match["comment"] or "").strip(), image)


def _repair(image: str) -> Card | None:
    """Return a legal card with the same meaning as `image`, or None if there is no such card."""
    loose = _LOOSE_CARD.fullmatch(image)
    if image[:9].upper() == "HIERARCH " and "=" in image:
        image = "HIERARCH" + image[8:]
    elif loose is None or loose["keyword"].upper() in (*COMMENTARY, "CONTINUE", "HIERARCH", "END"):
        return None
    elif len(image) == CARD_SIZE:
        keyword = loose["keyword"].upper()
        if quoted := _LOOSE_TEXT.fullmatch(loose["rest"]):
            return make_card(keyword, quoted["text"].replace("''", "'").rstrip(), (quoted["comment"] or "").strip())
        image = _fit_to_card(f"{keyword:8}= {legal_text(loose['rest'].strip()):>20}")
    return _parse_with_astropy(image)


def _parse_with_astropy(image: str) -> Card | None:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"):
            card = fits.Card.fromstring(image)
            card.verify("silentfix+exception")
            card = fits.Card.fromstring(card.image)
            card.verify("exception")
            # Use the raw keyword and value, since astropy reads text such as 'band: 3' as a record-valued card.
            value = None if isinstance(card.rawvalue, fits.card.Undefined) else card.rawvalue
            parsed = Card(card.rawkeyword, value, card.comment, card.image)
    except (fits.VerifyError, ValueError, IndexError):
        return None
    return parsed if legal_text(parsed.image) == parsed.image else None
