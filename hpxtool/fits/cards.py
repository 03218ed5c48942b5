"""Header cards: any card in, only legal cards out.

Importing astropy takes about as long as converting a map of nside 2048. So a card in the standard's plainest
form is read here, and astropy is imported for the first card that is anything else.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

CARD_SIZE = 80
BLOCK_SIZE = 2880
COMMENTARY = frozenset({"COMMENT", "HISTORY", ""})
EMPTY_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}

_TEXT = r"'(?P<text>(?:[^']|'')*)'"
_COMMENT = r" *(?:/(?P<comment>.*))?"
_PLAIN = re.compile(
    rf"(?=.{{8}}= )(?P<keyword>[A-Z0-9_-]+) *= +"
    rf"(?:{_TEXT}|(?P<flag>[TF])|(?P<whole>[+-]?\d+)|(?P<real>[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)){_COMMENT}"
)
_LOOSE = re.compile(r" {0,7}(?P<keyword>[A-Za-z0-9_-]{1,8}) *=(?P<rest>.*)", re.DOTALL)
_LOOSE_TEXT = re.compile(rf" *{_TEXT}{_COMMENT}", re.DOTALL)
_MANDATORY = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|TFIELDS")
_TEXT_ROOM = 68


@dataclass(frozen=True)
class Card:
    keyword: str
    value: str | int | float | complex | None
    comment: str
    image: str
    """What stands in the file: 80 characters, or a multiple with CONTINUE."""

    @property
    def is_hierarch(self) -> bool:
        return self.image.startswith("HIERARCH")

    def renamed(self, keyword: str) -> "Card":
        """The same value and comment, to the letter, under another keyword."""
        return replace(self, keyword=keyword, image=f"{keyword:8}{self.image[8:]}")


def make_card(keyword: str, value: str | int | float, comment: str = "") -> Card:
    """A float keeps all its digits, and text too long for one card continues on more."""
    comment = legal_text(comment)
    if isinstance(value, str):
        value = legal_text(value)
        quoted = value.replace("'", "''")
        # A break must not part the two quotes that stand for one.
        *pieces, last = [quoted] if len(quoted) <= _TEXT_ROOM else re.findall(r"(?:''|[^']){1,33}", quoted)
        fields = [f"'{piece}&'" for piece in pieces] + [f"'{last:8}'".ljust(20)]
    else:
        fields = [f"{'FT'[value] if isinstance(value, bool) else str(value).upper():>20}"]
    fields[-1] += f" / {comment}" if comment else ""
    starts = [f"{keyword:8}= "] + ["CONTINUE  "] * (len(fields) - 1)
    return Card(
        keyword, value, comment, "".join(_fitted(start + field) for start, field in zip(starts, fields, strict=True))
    )


def cards_of(values: Mapping[str, str | float]) -> list[Card]:
    return [make_card(keyword, value) for keyword, value in values.items()]


def table_structure(row_size: int, rows: int, fields: int, heap_size: int = 0) -> dict[str, str | int]:
    """The keywords that a binary table begins with."""
    sizes = {"NAXIS1": row_size, "NAXIS2": rows, "PCOUNT": heap_size, "GCOUNT": 1, "TFIELDS": fields}
    return {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, **sizes}


def with_card(cards: list[Card], keyword: str, value: str | int | float, comment: str = "") -> list[Card]:
    """The cards with that keyword given that value, in its old place if it had one."""
    if not any(card.keyword == keyword for card in cards):
        return [*cards, make_card(keyword, value, comment)]
    return [
        make_card(keyword, value, card.comment) if card.keyword == keyword and card.value != value else card
        for card in cards
    ]


def comment_cards(text: str, keyword: str = "COMMENT") -> list[Card]:
    text = legal_text(text)
    lines = (text[at : at + 72] for at in range(0, len(text) or 1, 72))
    return [Card(keyword, line, "", _fitted(f"{keyword:8}{line}")) for line in lines]


def format_header(cards: Iterable[Card]) -> bytes:
    cards = list(cards)
    if any(len(card.image) > CARD_SIZE for card in cards):
        at = next(at for at, card in enumerate(cards) if not _MANDATORY.fullmatch(card.keyword))
        cards.insert(at, make_card("LONGSTRN", "OGIP 1.0", "CONTINUE cards are used"))
    text = "".join(card.image for card in cards) + _fitted("END")
    return text.encode("ascii") + b" " * (-len(text) % BLOCK_SIZE)


def parse_cards(images: Iterable[bytes]) -> tuple[list[Card], list[str]]:
    """Return legal cards for the 80-byte `images`, and the keywords of those that had to become comments."""
    cards: list[Card] = []
    demoted = []
    for image in _joined(images):
        keyword = image[:8].strip().upper()
        if keyword in COMMENTARY and (keyword or not _LOOSE.fullmatch(image)):
            cards += comment_cards(image[8:].rstrip(), keyword)
        elif card := _plain(image) or _repaired(image):
            cards.append(card)
        else:
            cards += comment_cards(image.rstrip())
            demoted.append(legal_text(re.split(r"[ =]", image.strip())[0][:8].upper()))
    return cards, demoted


def legal_text(text: str) -> str:
    """`text` in the printable ASCII that FITS allows, with a backslash escape for each other character."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)


def _fitted(line: str) -> str:
    return line[:CARD_SIZE].ljust(CARD_SIZE)


def _joined(images: Iterable[bytes]) -> Iterator[str]:
    """Decode the cards, and attach each CONTINUE to the text that it continues."""
    pending = ""
    for image in images:
        try:
            text = image.decode("utf-8")
        except UnicodeDecodeError:
            text = image.decode("latin-1")
        text = _fitted(re.sub(r"[\0\t\r\n]", " ", text))
        if text.startswith("CONTINUE") and re.search(r"&\s*' *(/.*)?$", pending[-CARD_SIZE:]):
            pending += text
            continue
        if pending.strip():
            yield pending
        pending = text
    if pending.strip():
        yield pending


def _plain(image: str) -> Card | None:
    match = _PLAIN.fullmatch(image) if len(image) == CARD_SIZE and legal_text(image) == image else None
    if match is None or match["keyword"] == "CONTINUE":
        return None
    value: str | int | float
    if match["text"] is not None:
        value = match["text"].replace("''", "'").rstrip()
    elif match["flag"]:
        value = match["flag"] == "T"
    else:
        value = int(match["whole"]) if match["whole"] else float(match["real"])
    return Card(match["keyword"], value, (match["comment"] or "").strip(), image)


def _repaired(image: str) -> Card | None:
    """A legal card that says the same, if there is one."""
    loose = _LOOSE.fullmatch(image)
    if image[:9].upper() == "HIERARCH " and "=" in image:
        image = "HIERARCH" + image[8:]
    elif loose is None or loose["keyword"].upper() in (*COMMENTARY, "CONTINUE", "HIERARCH", "END"):
        return None
    elif len(image) == CARD_SIZE:
        keyword = loose["keyword"].upper()
        if quoted := _LOOSE_TEXT.fullmatch(loose["rest"]):
            return make_card(keyword, quoted["text"].replace("''", "'").rstrip(), (quoted["comment"] or "").strip())
        image = _fitted(f"{keyword:8}= {legal_text(loose['rest'].strip()):>20}")
    return _parsed_by_astropy(image)


def _parsed_by_astropy(image: str) -> Card | None:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"):
            card = fits.Card.fromstring(image)
            card.verify("silentfix+exception")
            card = fits.Card.fromstring(card.image)
            card.verify("exception")
            # The raw forms, since astropy reads text such as 'band: 3' as a record with a keyword of its own.
            value = None if isinstance(card.rawvalue, fits.card.Undefined) else card.rawvalue
            parsed = Card(card.rawkeyword, value, card.comment, card.image)
    except (fits.VerifyError, ValueError, IndexError):
        return None
    return parsed if legal_text(parsed.image) == parsed.image else None
