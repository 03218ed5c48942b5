"""Damaged files give the right result or a clean refusal, never anything else."""

import bz2
import gzip
import os
import random
import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import index_map, read, replace_card, write_map

SEEDS = int(os.environ.get("HPXTOOL_DAMAGE_SEEDS", 60))
VALUES = index_map(4, np.float32) + 0.25
WILD = ["0", "-1", "3", "17", "1.5", "T", "''", "'x'", "'9Z'", "(1, 2)", "", "'open", "1E400", "9" * 18, "9" * 60]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Files of each form, all holding VALUES in nested ordering."""
    path = tmp_path_factory.mktemp("originals") / "file.fits"
    nested = {"ORDERING": "NESTED", "NSIDE": 4}
    packed = fits.CompImageHDU(VALUES, fits.Header(nested), compression_type="GZIP_1", quantize_level=0)
    files = {
        "table": write_map(
            path, {"T": VALUES, "N": index_map(4, "i2")}, 4, FIRSTPIX=0, LASTPIX=191, **nested
        ).read_bytes(),
        "partial": support.write_partial(path, 4, index_map(4)[::-1], VALUES[::-1], **nested).read_bytes(),
        "nuniq": write_map(path, {"UNIQ": index_map(4, int) + 64, "T": VALUES}, ORDERING="NUNIQ").read_bytes(),
        "array": support.write_hdus(path, fits.ImageHDU(VALUES, fits.Header(nested))).read_bytes(),
        "compressed": support.write_hdus(path, packed).read_bytes(),
    }
    source = write_map(path.with_name("map.fits"), VALUES, **nested)
    for name, convert in (("image", hpxtool.grid), ("faces", hpxtool.cubeface)):
        convert(source, path, overwrite=True)
        files[name] = path.read_bytes()
    return files


def damaged(content, chance):
    cards = [at for at in range(0, len(content), 80) if re.match(rb"[A-Z0-9_ -]{8}= |END {77}", content[at : at + 80])]
    kind, at = chance.choice(["cut", "value", "blank", "byte", "swap"]), chance.choice(cards)
    keyword, changed = content[at : at + 8].strip().decode(), bytearray(content)
    if kind == "cut":
        return content[: chance.randrange(len(content))], ""
    if kind == "value":
        changed[at + 10 : at + 80] = chance.choice(WILD).encode().ljust(70)
    elif kind == "blank":
        changed[at : at + 80] = b" " * 80
    elif kind == "byte":
        changed[at + chance.randrange(30)] = chance.choice(b"\0\xff'=/ x\n")
    else:
        changed[at : at + 160] = content[at + 80 : at + 160] + content[at : at + 80]
    return bytes(changed), keyword


@pytest.mark.parametrize("form", ["table", "partial", "nuniq", "array", "compressed", "image", "faces"])
def test_damaged_headers_and_cut_files(workspace, originals, form):
    outcomes = {check_damaged(workspace, form, *damaged(originals[form], random.Random(seed))) for seed in range(SEEDS)}
    assert {"refused", "right"} <= outcomes


def check_damaged(workspace, form, content, keyword):
    workspace.map.write_bytes(content)
    before = {workspace.map, workspace.image, workspace.back}
    try:
        if form in ("image", "faces"):
            workspace.ungrid(workspace.map, ordering="nested", max_size=10**7)
        else:
            workspace.grid(max_size=10**7)
            workspace.ungrid()
    except (hpxtool.HpxError, hpxtool.HpxWarning) as error:
        refusal = str(error)
    else:
        refusal = None
    assert set(workspace.folder.iterdir()) <= before
    if refusal is not None:
        assert any(text in refusal for text in (workspace.map.name, "would take", "copies that disagree"))
        return "refused"
    # Some damage leaves a valid file that says something else: another nside for the same pixel numbers, or
    # an image moved by whole pixels.
    if (form, keyword) == ("partial", "NSIDE") or (form == "image" and keyword[:5] in ("CRPIX", "NAXIS")):
        return "changed"
    # astropy warns of the odd column names that damage makes.
    with warnings.catch_warnings(action="ignore"), fits.open(workspace.back) as hdus:
        first = 1 if hdus[1].header["INDXSCHM"] == "EXPLICIT" else 0
        assert_array_equal(hdus[1].data.field(first), VALUES, keyword)
    return "right"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"lon lat\n" * 999, "not a FITS file"),
        (lambda content: content[:2000], "holds no data"),
        (lambda content: content[:200], "cut short"),
        (lambda content: content[:3200], "cut short"),
        (lambda content: content[:6000], "cut short: HDU 1 declares 768 bytes of data but has 240"),
        (lambda content: gzip.compress(content)[:-20], "broken gzip"),
        (lambda content: gzip.compress(content)[:-8] + bytes(8), "broken gzip"),
        (lambda content: gzip.compress(b""), "is empty"),
        (bz2.compress, "bzcat"),
    ],
)
def test_broken_files_are_refused_with_their_cause(workspace, change, message):
    workspace.map.write_bytes(change(write_map(workspace.map, VALUES).read_bytes()))
    workspace.refuses(message)


def unpadded(header):
    return header[: header.index(b"END" + b" " * 77) + 80]


@pytest.mark.parametrize(
    "rebuild",
    [
        lambda primary, header, data: primary + header + data,
        lambda primary, header, data: primary + header + data + bytes(9999),
        lambda primary, header, data: primary + header + data + b" " * 2112,
        lambda primary, header, data: primary + bytes(2880) + header + data,
        lambda primary, header, data: unpadded(primary) + header + data,
        lambda primary, header, data: primary + unpadded(header) + data,
        lambda primary, header, data: primary + unpadded(header).ljust(2880, b"\0") + data.ljust(2880, b"\0"),
        lambda primary, header, data: primary + header + data + header + bytes(768),
    ],
)
def test_missing_and_surplus_padding_is_survived(workspace, rebuild):
    content = write_map(workspace.map, VALUES).read_bytes()
    workspace.map.write_bytes(rebuild(content[:2880], content[2880:5760], content[5760:6528]))
    assert len(support.assert_shows_map(*read(workspace.grid()), VALUES)) == 192


@pytest.mark.parametrize("axes", [[0], [0, 0], [5, 0], [1]])
def test_odd_empty_primaries_are_survived(workspace, axes):
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes)} | {f"NAXIS{at + 1}": n for at, n in enumerate(axes)}
    table = write_map(workspace.map, VALUES).read_bytes()[2880:]
    workspace.map.write_bytes(fits.Header(cards).tostring().encode() + bytes(2880 * (axes == [1])) + table)
    assert len(support.assert_shows_map(*read(workspace.grid()), VALUES)) == 192


def test_illegal_cards_are_survived_unless_the_values_depend_on_them(workspace):
    write_map(workspace.map, VALUES, A=1, B=2, ORDERING="NESTED")
    replace_card(workspace.map, "A", "what is this?")
    replace_card(workspace.map, "B", "date-obs= 12/03/99 unquoted")
    replace_card(workspace.map, "ORDERING", "ordering='nested'")
    with pytest.warns(hpxtool.HpxNotice, match="illegal header cards"):
        image, header = read(workspace.grid())
    assert len(support.assert_shows_map(image, header, VALUES, nest=True)) == 192
    assert "what is this?" in header["COMMENT"]
    replace_card(workspace.map, "COORDSYS", "TSCAL1    2.0")
    workspace.refuses("TSCAL1 card that cannot be read")


def test_counts_that_would_lose_rows_or_hang_the_decoder_are_refused(workspace, originals):
    for form, keyword, value in [("partial", "NAXIS2", 3), ("compressed", "TFIELDS", 10**17)]:
        workspace.map.write_bytes(originals[form])
        replace_card(workspace.map, keyword, f"{keyword:8}= {value}")
        workspace.refuses("row count is damaged|TFORM2")


def test_unpacking_is_bounded(workspace):
    workspace.map.write_bytes(gzip.compress(write_map(workspace.map, VALUES).read_bytes() + bytes(10**7)))
    workspace.refuses("unpacks to more than the limit of 1 MiB.*`max_size`", max_size=2**20)
