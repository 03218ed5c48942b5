"""Find the HDUs of a FITS file, even if the file has too little or too much padding."""

import re
from dataclasses import dataclass
from functools import cached_property
from math import prod

from hpxtool.errors import InputError, warn
from hpxtool.fits.cards import BLOCK_SIZE, CARD_SIZE, parse_cards
from hpxtool.fits.keywords import Keywords
from hpxtool.io.input import InputFile
from hpxtool.io.sizes import format_size
from hpxtool.limits import MAX_HEADER_BYTES

_MAX_SURPLUS_PADDING = 1 << 20
_XTENSION = b"XTENSION"
_PADDING_BYTES = b" \0"
_VALID_BITPIX = (8, 16, 32, 64, -32, -64)
# An unreadable card may be dropped, unless the card is needed to interpret the data.
_ESSENTIAL_KEYWORD = re.compile(
    r"(TSCAL|TZERO|TNULL)\d+|BSCALE|BZERO|BLANK|BAD_DATA|(CRPIX|CRVAL|CDELT|PC|CD|PV)[\d_]+|LONPOLE"
)


HduChoice = str | int | tuple[str | int, ...] | None
"""What `--hdu` gives: a name or a number, several of them, or `all`."""


class ConcatenatedFileError(InputError):
    """Another FITS file follows the last HDU."""


@dataclass(frozen=True, eq=False)
class Hdu:
    """One header and data unit of a FITS file. The primary HDU has number 0."""

    file: InputFile
    number: int
    keywords: Keywords
    header_offset: int
    data_offset: int
    data_size: int
    unreadable_cards: tuple[str, ...]
    """The keywords of the cards that could not be parsed."""

    @property
    def owner(self) -> str:
        """The name of the file, for messages."""
        return self.keywords.owner

    @property
    def name(self) -> str:
        """The first EXTNAME. Some programs repeat it with another value, which is no reason to refuse a file."""
        names = (str(card.value).strip() for card in self.keywords.cards if card.keyword == "EXTNAME")
        return next(names, "")

    @property
    def title(self) -> str:
        """The number and name of the HDU, for messages."""
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    @cached_property
    def is_compressed(self) -> bool:
        return self._extension_type == "BINTABLE" and bool(self.keywords.flag("ZIMAGE"))

    @property
    def is_image(self) -> bool:
        return self._extension_type == "IMAGE" or self.is_compressed

    @property
    def is_binary_table(self) -> bool:
        return self._extension_type in ("BINTABLE", "A3DTABLE") and not self.is_compressed

    @property
    def is_ascii_table(self) -> bool:
        return self._extension_type == "TABLE"

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The lengths of the axes, NAXIS1 first. For a compressed image, these are the axes of the image."""
        return _read_axes(self.keywords, "ZNAXIS") if self.is_compressed else self.stored_axes

    @cached_property
    def stored_axes(self) -> tuple[int, ...]:
        """The NAXISn values. For a compressed image, these are the axes of the table that holds the tiles."""
        return _read_axes(self.keywords, "NAXIS")

    @cached_property
    def _extension_type(self) -> str:
        return self.keywords.word("XTENSION") if self.number else "IMAGE"

    def check_readable(self) -> None:
        """Raise an error if the data is cut short, or depends on a card that could not be parsed."""
        bytes_present = max(self.file.size - self.data_offset, 0)
        if bytes_present < self.data_size:
            raise InputError(
                f"{self.owner} is cut short: HDU {self.number} declares {self.data_size:,} bytes of data "
                f"but has {bytes_present:,}."
            )
        for keyword in filter(_ESSENTIAL_KEYWORD.fullmatch, self.unreadable_cards):
            raise InputError(
                f"{self.owner} has a {keyword} card that cannot be read, and the data depends on that card."
            )

    def check_ends_as_declared(self) -> None:
        """Raise an error if data follows the last row. Use this for a table whose length nothing else confirms."""
        following = self.file.read(self.data_offset + self.data_size, CARD_SIZE).lstrip(_PADDING_BYTES)
        if following and not _XTENSION.startswith(following[:8]):
            raise InputError(f"{self.owner} has data beyond the end of HDU {self.number}, so its row count is damaged.")


@dataclass(frozen=True)
class FitsFile:
    """The HDUs that were found in a file."""

    name: str
    hdus: list[Hdu]
    damage: InputError | None
    """The error that stopped the search for more HDUs, if any."""

    def warn_if_concatenated(self) -> bool:
        """Warn if a second FITS file follows this one, and return whether one does."""
        if is_concatenated := isinstance(self.damage, ConcatenatedFileError):
            warn(f"{self.damage} Only the first file was read, so the data in the second is missing.")
        return is_concatenated

    def select(self, choice: str | int) -> Hdu:
        """Return the HDU with this number or name."""
        text = str(choice).strip().upper()
        by_number = [hdu for hdu in self.hdus if text.isdecimal() and int(text) == hdu.number]
        by_name = [hdu for hdu in self.hdus if text == hdu.name.upper() or (text, hdu.number) == ("PRIMARY", 0)]
        if by_number or by_name:
            return (by_number or by_name)[0]
        labels = ", ".join(hdu.title for hdu in self.hdus)
        raise self.damage or InputError(f"{self.name} has no HDU {choice}. Its HDUs are {labels}.")


def scan_hdus(file: InputFile) -> FitsFile:
    """Read every header. Damage after the primary header is recorded in the result instead of being raised."""
    hdus = [_read_hdu(file, 0, 0)]
    try:
        while (offset := _find_next_header(hdus[-1])) is not None:
            hdus.append(_read_hdu(file, len(hdus), offset))
    except InputError as damage:
        return FitsFile(file.name, hdus, damage)
    return FitsFile(file.name, hdus, None)


def padded(size: int) -> int:
    """Return `size` rounded up to a whole number of FITS blocks."""
    return size + -size % BLOCK_SIZE


def _read_hdu(file: InputFile, number: int, offset: int) -> Hdu:
    images = _read_card_images(file, number, offset)
    cards, unreadable = parse_cards(images)
    keywords = Keywords(file.name, cards)
    axes = _read_axes(keywords, "NAXIS")
    size = 0
    if axes and prod(axes) + keywords.count("PCOUNT", 0):
        bitpix = keywords.integer("BITPIX")
        if bitpix not in _VALID_BITPIX:
            raise InputError(f"{file.name} has BITPIX = {bitpix} in HDU {number}, so its header is damaged.")
        size = abs(bitpix) // 8 * (prod(axes) + keywords.count("PCOUNT", 0))
    data_offset = _find_data_offset(file, offset, (len(images) + 1) * CARD_SIZE, size)
    return Hdu(file, number, keywords, offset, data_offset, size, tuple(unreadable))


def _read_axes(keywords: Keywords, prefix: str) -> tuple[int, ...]:
    return tuple(keywords.count(f"{prefix}{axis + 1}") for axis in range(keywords.count(prefix)))


def _read_card_images(file: InputFile, number: int, offset: int) -> list[bytes]:
    """Return the raw cards of the header at `offset`, without the END card."""
    images: list[bytes] = []
    for start in range(offset, offset + MAX_HEADER_BYTES, BLOCK_SIZE):
        block = file.read(start, BLOCK_SIZE)
        for card_start in range(0, len(block), CARD_SIZE):
            image = block[card_start : card_start + CARD_SIZE]
            if image[:8].rstrip(_PADDING_BYTES).upper() == b"END" and image[8:9] != b"=":
                return images
            if images and image.startswith(_XTENSION + b"="):
                raise InputError(f"{file.name} has no END card in the header of HDU {number}.")
            images.append(image)
        if len(block) < BLOCK_SIZE:
            raise InputError(f"{file.name} is cut short or damaged: the header of HDU {number} has no END card.")
    if not images[-1].decode("latin-1").isprintable():
        raise InputError(f"{file.name} is damaged: the header of HDU {number} has no END card.")
    raise InputError(f"{file.name} has a header above the limit of {format_size(MAX_HEADER_BYTES)} in HDU {number}.")


def _find_data_offset(file: InputFile, offset: int, header_size: int, data_size: int) -> int:
    """Return where the data begins: after the header's padding, unless the file lacks that padding."""
    end, padded_end = offset + header_size, offset + padded(header_size)
    if not data_size:
        return end
    padding = file.read(end, padded_end - end)
    if not padding.strip(b" "):
        return padded_end

    def is_end_of_hdu(stop: int) -> bool:
        return stop == file.size or file.read(stop, 8) == _XTENSION

    if is_end_of_hdu(end + data_size) or is_end_of_hdu(end + padded(data_size)):
        return end
    # The padding may hold stray text, if the data after it would be followed by valid padding.
    if re.fullmatch(rb"[ -~\0]*", padding):
        data_padding = file.read(padded_end + data_size, -data_size % BLOCK_SIZE)
        if not data_padding.strip(_PADDING_BYTES) and is_end_of_hdu(padded_end + padded(data_size)):
            return padded_end
    raise InputError(f"{file.name} has a header whose padding is damaged, so the start of its data is unknown.")


def _find_next_header(hdu: Hdu) -> int | None:
    """Return the offset of the header that follows `hdu`, or None if `hdu` is the last HDU."""
    end = hdu.data_offset + hdu.data_size
    padded_end = hdu.header_offset + padded(end - hdu.header_offset)
    if hdu.file.read(padded_end, 8).upper() == _XTENSION and _XTENSION not in hdu.file.read(end, padded_end - end):
        return padded_end
    rest = hdu.file.read(end, _MAX_SURPLUS_PADDING)
    following = rest.lstrip(_PADDING_BYTES)
    if following[:8].upper() == _XTENSION:
        return end + len(rest) - len(following)
    if following.startswith(b"SIMPLE  ="):
        raise ConcatenatedFileError(
            f"{hdu.file.name} has a second FITS file after HDU {hdu.number}, as `cat` would make."
        )
    if rest[padded_end - end :].strip(_PADDING_BYTES):
        raise InputError(f"{hdu.file.name} has bytes after HDU {hdu.number} that are not a FITS extension.")
    return None


def is_empty(hdu: Hdu) -> bool:
    """Return whether `hdu` is an image without data. Some programs put one dummy pixel in an empty primary HDU."""
    pixels = prod(hdu.axes) if hdu.axes else 0
    return hdu.is_image and (pixels == 0 or (pixels == 1 and "CTYPE1" not in hdu.keywords))


def hdus_to_read(file: FitsFile, choice: HduChoice) -> list[Hdu]:
    """Return the HDUs that the user chose or, without a choice, all HDUs that hold data."""
    if isinstance(choice, tuple):
        return list(dict.fromkeys(map(file.select, choice)))
    if choice is None or means_all_hdus(file, choice):
        return [hdu for hdu in file.hdus if not is_empty(hdu)]
    return [file.select(choice)]


def means_all_hdus(file: FitsFile, choice: HduChoice) -> bool:
    """Return whether the choice is `all`, and no HDU has that name."""
    return str(choice).strip().upper() == "ALL" and all(hdu.name.upper() != "ALL" for hdu in file.hdus)
