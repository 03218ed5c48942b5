"""Tile compression both ways, held to astropy, fpack and funpack."""

import io
import os
import shutil
import subprocess
import threading
from contextlib import ExitStack

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.fits import compression, decompression, gzip_tiles
from hpxtool.fits.hdus import scan_hdus
from hpxtool.fits.images import image_pixels
from hpxtool.io import deflate
from hpxtool.io.input import Spooler, open_input_file
from hpxtool.io.output import Output
from tests import support
from tests.reprojection.skies import image_header, write_image
from tests.support import need, read, write_map

TYPES = ["u1", ">i2", ">i4", ">i8", ">f4", ">f8"]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(compression, "_MAX_TILE_HEIGHT", 32)
    monkeypatch.setattr(compression, "_TILE_PIXELS", 2048)
    monkeypatch.setattr(compression, "_STRIP_BYTES", 40_000)
    monkeypatch.setattr(decompression, "_SLAB_BYTES", 5000)


def any_bits(shape, dtype, seed=0):
    """Noise in every bit, so NaNs of every payload, with a constant corner."""
    dtype = np.dtype(dtype)
    values = np.frombuffer(bytearray(np.random.default_rng(seed).bytes(np.prod(shape) * dtype.itemsize)), dtype)
    values = values.reshape(shape)
    values[..., :130][tuple(slice(40) for _ in shape[1:])] = np.nan if dtype.kind == "f" else 7
    return values


def pack(path, *hdus):
    plain = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(plain)
    with compression.open_sink(Output(path, overwrite=True)) as sink:
        for start in range(0, plain.tell(), 7001):
            sink.write([plain.getbuffer()[start : start + 7001]])
    return plain.getvalue()


def cfitsio(program, *arguments):
    support.need(shutil.which(program), program)
    return subprocess.run([program, "-S", *arguments], capture_output=True, check=True).stdout


def our_pixels(path, number=1, span=None):
    with ExitStack() as stack:
        file = stack.enter_context(
            open_input_file(path, Spooler(stack, 1 << 30, False), lambda *_: None, whole=not span)
        )
        pixels = image_pixels(scan_hdus(file).hdus[number])
        return pixels.read(span or range(pixels.size))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", [(5000,), (1, 1), (70, 150), (3, 37, 67), (64, 128), (2, 2, 5, 3)], ids=str)
def test_every_bit_comes_back(workspace, dtype, shape):
    values, path = any_bits(shape, dtype), workspace.folder / "a.fz"
    pack(path, fits.PrimaryHDU(values))
    with fits.open(path) as hdus:
        assert hdus[-1].data.astype(dtype).tobytes() == values.tobytes()
        assert dtype == ">i8" or not np.remainder(shape, hdus[1].tile_shape).any()  # as DS9 needs
    assert our_pixels(path, -1).tobytes() == values.tobytes()


@pytest.mark.parametrize("dtype", TYPES)
def test_funpack_gives_the_file_back(workspace, dtype):
    path, values = (
        workspace.folder / "a.fits.fz",
        (1000 * support.noise(32)).reshape(2, 64, 96).astype(int).astype(dtype),
    )
    first = fits.PrimaryHDU(values, fits.Header({"EXTNAME": "ONE", "BUNIT": "K", "LONG": "words " * 40}))
    first.header["LONGSTRN"] = "OGIP 1.0"
    if values.dtype.kind != "f":
        first.header["BLANK"] = 7
    table = fits.BinTableHDU.from_columns([fits.Column("E", "D", array=np.arange(999.0))], name="BANDS")
    plain = pack(path, first, table, fits.ImageHDU(values[0, ::-1], name="TWO"))
    support.assert_verifies(path)
    with (
        fits.open(io.BytesIO(plain), do_not_scale_image_data=True) as expected,
        fits.open(io.BytesIO(cfitsio("funpack", "-C", path)), do_not_scale_image_data=True) as found,
    ):
        assert fits.FITSDiff(found, expected, ignore_keywords=["COMMENT"], ignore_comments=["*"]).identical


@pytest.mark.parametrize(
    ("dtype", "flags"),
    [
        *((dtype, "-g2 -q 0") for dtype in ("u1", ">i2", ">i4", ">f4", ">f8")),
        *((">f4", flags) for flags in ("-g -q 0 -t 17,9,2", "-g2 -q 0 -w", "-r", "-g2 -q 8")),
        *((">i2", flags) for flags in ("-g", "-r", "-r -t 20,20,1", "-h", "-p")),
    ],
)
def test_the_files_of_fpack_are_read(workspace, dtype, flags):
    values = (100 + 20 * support.noise(32)).reshape(3, 64, 64).astype(dtype)
    values[1, :20] = np.nan if values.dtype.kind == "f" else 0
    fits.writeto(workspace.map, values)
    workspace.image.write_bytes(cfitsio("fpack", *flags.split(), workspace.map))
    if dtype == ">f4" and "-q 0" not in flags:
        values = fits.getdata(io.BytesIO(cfitsio("funpack", workspace.image)))  # it was quantised
    np.testing.assert_array_equal(our_pixels(workspace.image), values.reshape(-1))


@pytest.mark.parametrize("tile", [(1, 1, 70), (2, 5, 33), (3, 11, 7)], ids=str)
def test_tiles_that_the_edges_cut_short_are_read(workspace, tile):
    values = any_bits((3, 11, 150), ">f8")
    support.write_hdus(
        workspace.map, fits.CompImageHDU(values, compression_type="GZIP_2", quantize_level=0, tile_shape=tile)
    )
    assert our_pixels(workspace.map).tobytes() == values.tobytes()


def test_a_huge_image_has_long_offsets(workspace, monkeypatch):
    monkeypatch.setattr(compression, "_MAX_32_BIT_OFFSET", 9999)
    values, path = support.noise(32).reshape(96, 128).astype(">f8"), workspace.folder / "a.fz"
    pack(path, fits.PrimaryHDU(values))
    assert b"TFORM1  = '1QB(" in path.read_bytes()
    for found in (our_pixels(path), fits.getdata(path), fits.getdata(io.BytesIO(cfitsio("funpack", path)))):
        np.testing.assert_array_equal(found.reshape(values.shape), values)


def test_64_bit_integers_stay_plain_with_a_note_but_are_read_compressed(workspace):
    values, path = any_bits((70, 150), ">i8"), workspace.folder / "a.fz"
    with pytest.warns(hpxtool.HpxNotice, match="64-bit integers stay uncompressed"):
        assert pack(path, fits.PrimaryHDU(values)) == path.read_bytes()
    support.write_hdus(path, fits.CompImageHDU(values, compression_type="GZIP_2"))
    assert our_pixels(path).tobytes() == values.tobytes()


def test_a_part_unpacks_only_its_strip_of_tiles(workspace, monkeypatch):
    values, path, shapes = any_bits((320, 128), ">f4"), workspace.folder / "a.fz", []
    pack(path, fits.PrimaryHDU(values))
    unpack = gzip_tiles.decompress_tiles
    monkeypatch.setattr(
        gzip_tiles, "decompress_tiles", lambda tile, out, **how: (shapes.append(out.shape), unpack(tile, out, **how))
    )
    assert our_pixels(path, span=range(100 * 128, 110 * 128)).tobytes() == values[100:110].tobytes()
    assert shapes == [(1, 32, 64)] * 2


@pytest.mark.parametrize("at", [5760 + 8, 5760 + 13, 9000], ids=["a size", "an offset", "a tile"])
def test_damage_is_refused(workspace, at):
    path = workspace.folder / "a.fz"
    pack(path, fits.PrimaryHDU(any_bits((70, 150), ">f4")))
    content = bytearray(path.read_bytes())
    content[at] ^= 0x10
    path.write_bytes(content)
    with pytest.raises(hpxtool.InputError, match="fz has a compressed image that cannot be unpacked"):
        our_pixels(path)


def test_zlib_serves_where_isal_is_absent_and_a_named_pipe_gets_the_same(workspace, monkeypatch):
    monkeypatch.setattr(deflate, "isal_zlib", None)
    values, path, pipe = any_bits((70, 150), ">f8"), workspace.folder / "a.fz", workspace.folder / "pipe.fz"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pack, args=(pipe, fits.PrimaryHDU(values)))
    writer.start()
    pack(path, fits.PrimaryHDU(values))
    assert pipe.read_bytes() == path.read_bytes()
    writer.join()
    assert our_pixels(path).tobytes() == values.tobytes()


def test_noise_is_stored_and_all_else_is_compressed():
    noise = np.random.default_rng(0).integers(0, 256, (256, 256), np.uint8)
    assert noise.tobytes()[:999] in gzip_tiles.compress_tile(noise)
    ramp = np.arange(1 << 16).astype(np.uint8).reshape(256, 256)
    for tile in (noise // 16, noise[:, :64].repeat(4, axis=1), ramp):
        assert len(gzip_tiles.compress_tile(tile)) < 0.8 * tile.size


@pytest.mark.parametrize(
    "options", [{}, {"cube": True, "crop": True}, {"faces": 6, "extensions": True, "columns": ["A"]}], ids=str
)
def test_ungrid_returns_from_fz_what_it_does_from_a_plain_file(workspace, options):
    odd = support.noise(16, "f4")
    odd[:99], odd[99:199] = support.UNSEEN, np.arange(0x7FC00100, 0x7FC00164, dtype="u4").view("f4")
    columns = {"A": odd, "B": -support.noise(16, "f4"), "D": support.noise(16), "L": odd > 0}
    columns |= {kind.upper(): support.index_map(16, kind) % 100 for kind in ("u1", "i2", "u2", "i4", "i8")}
    times = fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[1.0, 2.0])], name="GTI")
    support.write_hdus(workspace.map, support.table_hdu(columns, TELESCOP="mine"), times, primary={"ORIGIN": "here"})
    expected = workspace.ungrid(workspace.draw(**options)).read_bytes()
    workspace.image = workspace.folder / "image.fits.fz"
    assert workspace.ungrid(workspace.draw(**options)).read_bytes() == expected
    if not options:
        assert support.table_bytes(workspace.back) == support.table_bytes(workspace.map)
        support.assert_verifies(workspace.image)
        workspace.image.with_suffix("").write_bytes(cfitsio("funpack", workspace.image))
        assert support.table_bytes(workspace.ungrid(workspace.image.with_suffix(""))) == support.table_bytes(
            workspace.map
        )


def test_hcompress_tiles_are_decoded_one_at_a_time(workspace):
    values = np.random.default_rng(0).integers(0, 3000, 12 * 512**2).astype(np.int16)
    write_map(workspace.map, values)
    need(shutil.which("fpack"), "fpack")
    subprocess.run(["fpack", "-h", workspace.grid()], check=True)
    for _ in range(3):
        assert_array_equal(healpy.read_map(workspace.ungrid(f"{workspace.image}.fz"), dtype=None), values)


def test_plio_of_unsigned_integers_reads_as_funpack_reads_it(workspace):
    write_image(workspace.image, np.arange(400, dtype=np.uint16).reshape(20, 20), image_header("TAN", (20, 20), 1))
    need(shutil.which("fpack"), "fpack")
    subprocess.run(["fpack", "-p", workspace.image], check=True)
    hpxtool.reproject(f"{workspace.image}.fz", workspace.back, like=workspace.image, method="nearest")
    assert_array_equal(read(workspace.back)[0], read(workspace.image)[0])
