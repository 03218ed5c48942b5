"""Lossless tile compression of a FITS file on its way out, so that no writer need know of it.

The result is laid out as fpack's: an empty primary HDU, a table of tiles for each image, and other HDUs as they are.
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
from hpxtool.io.output import Chunk, Output, Sink
from hpxtool.io.sinks import BlockSplitter
from hpxtool.io.threads import OrderedPool, compression_workers

# Each step yields the number of bytes that it wants next, and is sent them.
Steps = Generator[int, bytes, None]

_STRIP_BYTES = 4 << 20
_TILE_PIXELS = 1 << 16
_MOST_TILE_ROWS = 256
_SHORT_OFFSETS = 2**31
_END = b"END".ljust(CARD_SIZE)
_STRUCTURE = re.compile(rb"(SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT) *= ")


@contextmanager
def open_sink(output: Output) -> Iterator[Sink]:
    """`output.open()`, which also keeps the promise of a name that ends in .fz."""
    if not output.is_tiled:
        with output.open() as sink:
            yield sink
        return
    with output.open_seekable() as file, closing(_CompressingSink(file, output)) as packing:
        yield packing


class _CompressingSink(Sink):
    def __init__(self, file: Sink, output: Output) -> None:
        self._file = file
        self._output = output
        self._size = 0
        self._steps = self._hdus()
        self._blocks = BlockSplitter(next(self._steps))

    def write(self, chunks: Sequence[Chunk]) -> None:
        for block in self._blocks.filled_by(chunks):
            self._blocks.size = self._steps.send(block)

    def close(self) -> None:
        self._steps.close()

    def _append(self, chunks: Sequence[Chunk]) -> None:
        self._file.write(chunks)
        self._size += sum(map(len, chunks))

    def _hdus(self) -> Steps:
        has_image = has_plain_image = False
        while True:
            images: list[bytes] = []
            while _END not in images[-BLOCK_SIZE // CARD_SIZE :]:
                block = yield BLOCK_SIZE
                images += (block[at : at + CARD_SIZE] for at in range(0, BLOCK_SIZE, CARD_SIZE))
            structure = Keywords(self._output.name, parse_cards(filter(_STRUCTURE.match, images))[0])
            axes = [structure.count(f"NAXIS{axis + 1}") for axis in range(structure.count("NAXIS"))]
            bitpix = structure.integer("BITPIX") or 0
            size = abs(bitpix) // 8 * (prod(axes) + structure.count("PCOUNT", 0)) if axes else 0
            is_image = structure.word("XTENSION") in ("", "IMAGE")
            if not (is_image or has_image):
                raise self._output.not_tiled()
            has_image |= size > 0
            if is_image and size and bitpix != 64:
                yield from self._packed(_TileTable(images[: images.index(_END)], structure, axes, abs(bitpix) // 8))
            else:
                if is_image and size and not has_plain_image:
                    has_plain_image = True
                    emit_notes(["Images of 64-bit integers stay uncompressed, or funpack could not open the file."])
                self._append(images)
                for start in range(0, padded(size), _STRIP_BYTES):
                    self._append([(yield min(padded(size) - start, _STRIP_BYTES))])

    def _packed(self, table: "_TileTable") -> Steps:
        if not self._size:
            self._append([format_header(cards_of(EMPTY_PRIMARY))])
        start, lengths = self._size, list[int]()

        def deliver(tiles: list[bytes]) -> None:
            self._append(tiles)
            lengths.extend(map(len, tiles))

        # The header and the rows come first but tell the tiles' sizes, so they are written again at the end.
        self._append([table.front([0] * table.count)])
        with closing(OrderedPool[list[bytes]](compression_workers(), small_jobs=True)) as pool:
            for size in table.strip_sizes():
                for tiles in pool.submit(partial(table.packed_strip, (yield size))):
                    deliver(tiles)
            for tiles in pool.drain():
                deliver(tiles)
        self._append([bytes(-self._size % BLOCK_SIZE)])
        self._file.seek(start)
        self._file.write([table.front(lengths)])
        self._file.seek(self._size)
        if padding := -table.image_size % BLOCK_SIZE:
            yield padding


class _TileTable:
    """An image as a table of tiles."""

    def __init__(self, images: list[bytes], structure: Keywords, axes: list[int], itemsize: int) -> None:
        self._others = [image for image in images if not _STRUCTURE.match(image)]
        self._structure = structure
        self._itemsize = itemsize
        self._width, self._height = (*axes, 1)[:2]
        self._planes = prod(axes[2:])
        rows = max(_STRIP_BYTES // (self._width * itemsize), 1)
        self._tile_height = _tile_side(self._height, min(rows, _MOST_TILE_ROWS))
        self._tile_width = _tile_side(self._width, _TILE_PIXELS // self._tile_height)
        if self._tile_width * self._tile_height < _TILE_PIXELS // 8:
            self._tile_width = self._width
        self._strip_height = rows - rows % self._tile_height
        self._tile = [self._tile_width, self._tile_height, *(1 for _ in axes)][: len(axes)]
        self.count = prod(axes) // prod(self._tile)
        self.image_size = prod(axes) * itemsize
        # Offsets of 32 bits suit more readers, if they suffice even for data that grows.
        self._code, self._offset_type = (
            ("P", ">i4") if self.image_size * 1.1 + 999 * self.count < _SHORT_OFFSETS else ("Q", ">i8")
        )

    def strip_sizes(self) -> Iterator[int]:
        for _ in range(self._planes):
            for row in range(0, self._height, self._strip_height):
                yield min(self._height - row, self._strip_height) * self._width * self._itemsize

    def packed_strip(self, content: bytes) -> list[bytes]:
        shape = (-1, self._tile_height, self._width // self._tile_width, self._tile_width)
        strip = np.frombuffer(content, f"u{self._itemsize}").reshape(shape).swapaxes(1, 2)
        return [gzip_tiles.packed(tile) for tiles in strip for tile in tiles]

    def front(self, lengths: list[int]) -> bytes:
        """All that comes before the tiles. Its size does not depend on their `lengths`."""
        rows = np.stack([lengths, np.cumsum(lengths) - lengths], axis=1).astype(self._offset_type)
        values: dict[str, str | int] = {
            **table_structure(rows[0].nbytes, self.count, 1, sum(lengths)),
            "TTYPE1": "COMPRESSED_DATA",
            "TFORM1": f"1{self._code}B({max(lengths)})",
            "ZIMAGE": True,
            "ZCMPTYPE": "GZIP_2",
            **{f"ZTILE{axis}": side for axis, side in enumerate(self._tile, 1)},
        }
        if self._structure.real("BITPIX", 0) < 0:
            # No ZBLANK, though fpack writes one: with it, funpack 4.2 loses the NaNs of tiles more than a row deep.
            values["ZQUANTIZ"] = "NONE"
        cards = cards_of(values)
        cards += [card.renamed("Z" + card.keyword.removeprefix("X")) for card in self._structure.cards]
        header = b"".join([*(card.image.encode() for card in cards), *self._others, _END])
        return header.ljust(padded(len(header))) + rows.tobytes()


def _tile_side(length: int, most: int) -> int:
    """A divisor of `length`, since DS9 misreads a tile that the image's edge cuts short.

    A power of two comes first, so that each tile lies within one facet or is wholly blank.
    """
    if length <= most:
        return length
    power = min(length & -length, 1 << most.bit_length() - 1)
    return power if 4 * power > most else next(side for side in range(most, 0, -1) if length % side == 0)
