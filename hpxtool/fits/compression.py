"""Apply lossless tile compression to a FITS file while it is written, so that the writers need not know about it.

The result has the structure that fpack gives: an empty primary HDU, a table of tiles for each image, and the other HDUs
unchanged.
"""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from math import prod

import numpy as np

from hpxtool.errors import emit_notes
from hpxtool.fits import gzip_tiles
from hpxtool.fits.cards import (
    BLOCK_SIZE,
    CARD_SIZE,
    EMPTY_PRIMARY,
    cards_of,
    format_header,
    parse_cards,
    table_structure,
)
from hpxtool.fits.hdus import padded
from hpxtool.fits.keywords import Keywords
from hpxtool.io.descriptors import Chunk
from hpxtool.io.output import Output
from hpxtool.io.sinks import BlockSplitter, Sink
from hpxtool.io.threads import OrderedPool, compression_workers

ByteConsumer = Generator[int, bytes, None]
"""A generator that yields the number of bytes that it needs next, and is then sent those bytes."""

_STRIP_BYTES = 4 << 20  # a strip is some whole rows of tiles, which one job compresses
_TILE_PIXELS = 1 << 16
_MAX_TILE_HEIGHT = 256
_MAX_32_BIT_OFFSET = 2**31
_END_CARD = b"END".ljust(CARD_SIZE)
_STRUCTURE_CARD = re.compile(rb"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT) *= ")


@contextmanager
def open_sink(output: Output) -> Iterator[Sink]:
    """Yield a sink like `output.open()`, which also compresses images in tiles if the name ends in `.fz`."""
    if not output.is_tiled:
        with output.open() as sink:
            yield sink
        return
    with output.open_seekable() as file, closing(_CompressingSink(file, output)) as sink:
        yield sink


class _CompressingSink(Sink):
    """A sink that receives an uncompressed FITS file, and writes the tile-compressed file to another sink."""

    def __init__(self, file: Sink, output: Output) -> None:
        self._file = file
        self._output = output
        self._size = 0
        self._consumer = self._consume_hdus()
        self._splitter = BlockSplitter(next(self._consumer))

    def write(self, chunks: Sequence[Chunk]) -> None:
        for block in self._splitter.feed(chunks):
            self._splitter.size = self._consumer.send(block)

    def close(self) -> None:
        self._consumer.close()

    def _append(self, chunks: Sequence[Chunk]) -> None:
        self._file.write(chunks)
        self._size += sum(map(len, chunks))

    def _consume_hdus(self) -> ByteConsumer:
        has_image = has_noted_64_bits = False
        while True:
            raw_cards: list[bytes] = []
            while _END_CARD not in raw_cards[-BLOCK_SIZE // CARD_SIZE :]:
                block = yield BLOCK_SIZE
                raw_cards += (block[start : start + CARD_SIZE] for start in range(0, BLOCK_SIZE, CARD_SIZE))
            structure = Keywords(self._output.name, parse_cards(filter(_STRUCTURE_CARD.match, raw_cards))[0])
            axes = [structure.count(f"NAXIS{axis + 1}") for axis in range(structure.count("NAXIS"))]
            bitpix = structure.integer("BITPIX") or 0
            itemsize = abs(bitpix) // 8
            size = itemsize * (prod(axes) + structure.count("PCOUNT", 0)) if axes else 0
            is_image = structure.word("XTENSION") in ("", "IMAGE")
            if not (is_image or has_image):
                raise self._output.fz_error()
            has_image |= size > 0
            if is_image and size and bitpix != 64:
                table = _TileTable(raw_cards[: raw_cards.index(_END_CARD)], structure, axes, itemsize)
                yield from self._compress_image(table)
                continue
            if is_image and size and not has_noted_64_bits:
                has_noted_64_bits = True
                emit_notes(["Images of 64-bit integers stay uncompressed, because funpack cannot decompress them."])
            self._append(raw_cards)
            for start in range(0, padded(size), _STRIP_BYTES):
                data = yield min(padded(size) - start, _STRIP_BYTES)
                self._append([data])

    def _compress_image(self, table: "_TileTable") -> ByteConsumer:
        if not self._size:
            self._append([format_header(cards_of(EMPTY_PRIMARY))])
        header_offset = self._size
        tile_sizes: list[int] = []

        def append_tiles(tiles: list[bytes]) -> None:
            self._append(tiles)
            tile_sizes.extend(map(len, tiles))

        # The header and the rows come before the tiles but record their sizes, so they are written again at the end.
        self._append([table.header_and_rows([0] * table.tile_count)])
        with closing(OrderedPool[list[bytes]](compression_workers(), small_jobs=True)) as pool:
            for size in table.strip_sizes():
                for tiles in pool.submit(partial(table.compress_strip, (yield size))):
                    append_tiles(tiles)
            for tiles in pool.drain():
                append_tiles(tiles)
        self._append([bytes(-self._size % BLOCK_SIZE)])
        self._file.seek(header_offset)
        self._file.write([table.header_and_rows(tile_sizes)])
        self._file.seek(self._size)
        if padding := -table.image_size % BLOCK_SIZE:
            yield padding


class _TileTable:
    """The binary table that stores an image as compressed tiles."""

    def __init__(self, raw_cards: list[bytes], structure: Keywords, axes: list[int], itemsize: int) -> None:
        self._other_cards = [card for card in raw_cards if not _STRUCTURE_CARD.match(card)]
        self._structure = structure
        self._itemsize = itemsize
        self._width, self._height = (*axes, 1)[:2]
        self._plane_count = prod(axes[2:])
        max_strip_height = max(_STRIP_BYTES // (self._width * itemsize), 1)
        self._tile_height = _tile_side(self._height, min(max_strip_height, _MAX_TILE_HEIGHT))
        self._tile_width = _tile_side(self._width, _TILE_PIXELS // self._tile_height)
        if self._tile_width * self._tile_height < _TILE_PIXELS // 8:
            self._tile_width = self._width
        self._strip_height = max_strip_height - max_strip_height % self._tile_height
        self._tile_axes = [self._tile_width, self._tile_height, *[1] * len(axes)][: len(axes)]
        self.tile_count = prod(axes) // prod(self._tile_axes)
        self.image_size = prod(axes) * itemsize
        # More readers support 32-bit offsets, so they are used if they suffice even when compression enlarges the data.
        worst_size = self.image_size * 1.1 + 999 * self.tile_count
        self._pointer_code, self._pointer_dtype = ("P", ">i4") if worst_size < _MAX_32_BIT_OFFSET else ("Q", ">i8")

    def strip_sizes(self) -> Iterator[int]:
        """Yield the uncompressed size of each strip, in bytes."""
        for _ in range(self._plane_count):
            for row in range(0, self._height, self._strip_height):
                yield min(self._height - row, self._strip_height) * self._width * self._itemsize

    def compress_strip(self, content: bytes) -> list[bytes]:
        shape = (-1, self._tile_height, self._width // self._tile_width, self._tile_width)
        strip = np.frombuffer(content, f"u{self._itemsize}").reshape(shape).swapaxes(1, 2)
        return [gzip_tiles.compress_tile(tile) for tiles in strip for tile in tiles]

    def header_and_rows(self, tile_sizes: list[int]) -> bytes:
        """Return the bytes that precede the tiles. The number of bytes does not depend on `tile_sizes`."""
        rows = np.stack([tile_sizes, np.cumsum(tile_sizes) - tile_sizes], axis=1).astype(self._pointer_dtype)
        values: dict[str, str | int] = {
            **table_structure(rows[0].nbytes, self.tile_count, 1, sum(tile_sizes)),
            "TTYPE1": "COMPRESSED_DATA",
            "TFORM1": f"1{self._pointer_code}B({max(tile_sizes)})",
            "ZIMAGE": True,
            "ZCMPTYPE": "GZIP_2",
            **{f"ZTILE{axis}": side for axis, side in enumerate(self._tile_axes, 1)},
        }
        if self._structure.real("BITPIX", 0) < 0:
            # fpack also writes ZBLANK, but with that card funpack 4.2 loses the NaNs of tiles more than one row high.
            values["ZQUANTIZ"] = "NONE"
        cards = cards_of(values)
        cards += [card.renamed("Z" + card.keyword.removeprefix("X")) for card in self._structure.cards]
        header = b"".join([*(card.image.encode() for card in cards), *self._other_cards, _END_CARD])
        return header.ljust(padded(len(header))) + rows.tobytes()


def _tile_side(length: int, max_side: int) -> int:
    """Return a divisor of `length` up to `max_side`, since DS9 misreads a tile that the image's edge cuts short.

    A power of two is preferred, so that each tile lies within one facet or is entirely blank.
    """
    if length <= max_side:
        return length
    power_of_two = min(length & -length, 1 << (max_side.bit_length() - 1))
    if 4 * power_of_two > max_side:
        return power_of_two
    return next(side for side in range(max_side, 0, -1) if length % side == 0)
