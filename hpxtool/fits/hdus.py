"""Finding the HDUs of a FITS file, including files whose padding is missing or surplus."""

import re
from dataclasses import dataclass
from math import prod

from hpxtool.errors import InputError
from hpxtool.fits.cards import BLOCK_SIZE, CARD_SIZE, parse_cards
from hpxtool.fits.keywords import Keywords
from hpxtool.io.input import InputFile
from hpxtool.io.sizes import format_size

_MAX_HEADER_SIZE = 8 << 20
_MAX_SURPLUS_PADDING = 1 << 20
_EXTENSION = b"XTENSION"
_FILL = b" \0"
_BITPIX = (8, 16, 32, 64, -32, -64)
# A card that we cannot read may be dropped, unless it says how to read the data.
_ESSENTIAL = re.compile(
    r"(TSCAL|TZERO|TNULL)\d+|BSCALE|BZERO|BLANK|BAD_DATA|(CRPIX|CRVAL|CDELT|PC|CD|PV)[\d_]+|LONPOLE"
)


@dataclass(frozen=True, eq=False)
class Hdu:
    file: InputFile
    number: int
    keywords: Keywords
    header_offset: int
    data_offset: int
    data_size: int
    unreadable_cards: tuple[str, ...]

    @property
    def owner(self) -> str:
        """How a message names this HDU."""
        return self.keywords.owner

    @property
    def name(self) -> str:
        # Some writers repeat EXTNAME with another value, and a name is not worth refusing a file for.
        names = (str(card.value).strip() for card in self.keywords.cards if card.keyword == "EXTNAME")
        return next(names, "")

    @property
    def title(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    @property
    def is_compressed(self) -> bool:
        return self._extension == "BINTABLE" and bool(self.keywords.flag("ZIMAGE"))

    @property
    def is_image(self) -> bool:
        return self._extension == "IMAGE" or self.is_compressed

    @property
    def is_binary_table(self) -> bool:
        return self._extension in ("BINTABLE", "A3DTABLE") and not self.is_compressed

    @property
    def is_ascii_table(self) -> bool:
        return self._extension == "TABLE"

    @property
    def axes(self) -> tuple[int, ...]:
        """The lengths of the axes, NAXIS1 first."""
        return _axes(self.keywords, "ZNAXIS") if self.is_compressed else self.stored_axes

    @property
    def stored_axes(self) -> tuple[int, ...]:
        """The same, except that for a compressed image they are those of the table that holds it."""
        return _axes(self.keywords, "NAXIS")

    @property
    def _extension(self) -> str:
        return self.keywords.word("XTENSION") if self.number else "IMAGE"

    def check_readable(self) -> None:
        present = max(self.file.size - self.data_offset, 0)
        if present < self.data_size:
            raise InputError(
                f"{self.owner} is cut short: HDU {self.number} declares {self.data_size:,} bytes of data "
                f"but has {present:,}."
            )
        for keyword in filter(_ESSENTIAL.fullmatch, self.unreadable_cards):
            raise InputError(f"{self.owner} has a {keyword} card that cannot be read, and its values depend on it.")

    def check_ends_as_declared(self) -> None:
        """For a table whose length nothing else confirms: more rows must not follow the last one."""
        following = self.file.read(self.data_offset + self.data_size, CARD_SIZE).lstrip(_FILL)
        if following and not _EXTENSION.startswith(following[:8]):
            raise InputError(f"{self.owner} has data beyond the end of HDU {self.number}, so its row count is damaged.")


@dataclass(frozen=True)
class FitsFile:
    name: str
    hdus: list[Hdu]
    damage: InputError | None
    """What is wrong after the last HDU that could be found."""

    def select(self, choice: str | int) -> Hdu:
        text = str(choice).strip().upper()
        by_number = [hdu for hdu in self.hdus if text.isdecimal() and int(text) == hdu.number]
        by_name = [hdu for hdu in self.hdus if text == hdu.name.upper() or (text, hdu.number) == ("PRIMARY", 0)]
        if by_number or by_name:
            return (by_number or by_name)[0]
        listed = ", ".join(hdu.title for hdu in self.hdus)
        raise self.damage or InputError(f"{self.name} has no HDU {choice}. Its HDUs are {listed}.")


def scan_hdus(file: InputFile) -> FitsFile:
    hdus = [_read_hdu(file, 0, 0)]
    try:
        while (offset := _next_header(hdus[-1])) is not None:
            hdus.append(_read_hdu(file, len(hdus), offset))
    except InputError as damage:
        return FitsFile(file.name, hdus, damage)
    return FitsFile(file.name, hdus, None)


def padded(size: int) -> int:
    return size + -size % BLOCK_SIZE


def _read_hdu(file: InputFile, number: int, offset: int) -> Hdu:
    images = _card_images(file, number, offset)
    cards, unreadable = parse_cards(images)
    keywords = Keywords(file.name, cards)
    axes = _axes(keywords, "NAXIS")
    size = 0
    if axes and prod(axes) + keywords.count("PCOUNT", 0):
        bitpix = keywords.integer("BITPIX")
        if bitpix not in _BITPIX:
            raise InputError(f"{file.name} has BITPIX = {bitpix} in HDU {number}, so its header is damaged.")
        size = abs(bitpix) // 8 * (prod(axes) + keywords.count("PCOUNT", 0))
    data_offset = _data_offset(file, offset, (len(images) + 1) * CARD_SIZE, size)
    return Hdu(file, number, keywords, offset, data_offset, size, tuple(unreadable))


def _axes(keywords: Keywords, stem: str) -> tuple[int, ...]:
    return tuple(keywords.count(f"{stem}{axis + 1}") for axis in range(keywords.count(stem)))


def _card_images(file: InputFile, number: int, offset: int) -> list[bytes]:
    images: list[bytes] = []
    for start in range(offset, offset + _MAX_HEADER_SIZE, BLOCK_SIZE):
        block = file.read(start, BLOCK_SIZE)
        for at in range(0, len(block), CARD_SIZE):
            image = block[at : at + CARD_SIZE]
            if image[:8].rstrip(_FILL).upper() == b"END" and image[8:9] != b"=":
                return images
            if images and image.startswith(_EXTENSION + b"="):
                raise InputError(f"{file.name} has no END card in the header of HDU {number}.")
            images.append(image)
        if len(block) < BLOCK_SIZE:
            raise InputError(f"{file.name} is cut short or damaged: the header of HDU {number} has no END card.")
    if not images[-1].decode("latin-1").isprintable():
        raise InputError(f"{file.name} is damaged: the header of HDU {number} has no END card.")
    raise InputError(f"{file.name} has a header above the limit of {format_size(_MAX_HEADER_SIZE)} in HDU {number}.")


def _data_offset(file: InputFile, offset: int, header_size: int, data_size: int) -> int:
    """Where the data begins: after the header's padding, unless the writer left that out."""
    end, regular = offset + header_size, offset + padded(header_size)
    if not data_size:
        return end
    fill = file.read(end, regular - end)
    if not fill.strip(b" "):
        return regular
    stops = (end + data_size, end + padded(data_size))
    if any(stop == file.size or file.read(stop, 8) == _EXTENSION for stop in stops):
        return end
    if re.fullmatch(rb"[ -~\0]*", fill) and _ends_on_block(file, regular, data_size):
        return regular
    raise InputError(f"{file.name} has a header whose padding is damaged, so the start of its data is unknown.")


def _ends_on_block(file: InputFile, start: int, size: int) -> bool:
    stop = start + padded(size)
    return not file.read(start + size, stop - start - size).strip(_FILL) and (
        stop == file.size or file.read(stop, 8) == _EXTENSION
    )


def _next_header(hdu: Hdu) -> int | None:
    end = hdu.data_offset + hdu.data_size
    regular = hdu.header_offset + padded(end - hdu.header_offset)
    if hdu.file.read(regular, 8).upper() == _EXTENSION and _EXTENSION not in hdu.file.read(end, regular - end):
        return regular
    rest = hdu.file.read(end, _MAX_SURPLUS_PADDING)
    following = rest.lstrip(_FILL)
    if following[:8].upper() == _EXTENSION:
        return end + len(rest) - len(following)
    if rest[regular - end :].strip(_FILL):
        raise InputError(f"{hdu.file.name} has bytes after HDU {hdu.number} that are not a FITS extension.")
    return None


def is_empty(hdu: Hdu) -> bool:
    """Some writers put one dummy pixel in an empty primary HDU."""
    pixels = prod(hdu.axes) if hdu.axes else 0
    return hdu.is_image and (pixels == 0 or (pixels == 1 and "CTYPE1" not in hdu.keywords))


def hdus_to_read(file: FitsFile, choice: str | int | None) -> list[Hdu]:
    """The HDU that the user chose, or else all that hold data."""
    return [hdu for hdu in file.hdus if not is_empty(hdu)] if choice is None else [file.select(choice)]
