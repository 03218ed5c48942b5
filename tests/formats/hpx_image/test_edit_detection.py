"""After any edit, `ungrid` gives right pixels or refuses."""

import os
import random
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.io.long_arrays import StoredArray
from tests import support
from tests.support import UNSEEN, index_map, noise, read, write_map

SEEDS = int(os.environ.get("HPXTOOL_EDIT_SEEDS", 6))
NSIDE = 8
LAYOUTS = [{"facet4": mode} for mode in ("duplicate", "split", "join")] + [
    {"layout": name} for name in ("north", "south", "upright")
]
FORMS = [
    *LAYOUTS,
    *({**layout, "region": (100, 35, 40)} for layout in LAYOUTS[:1] + LAYOUTS[3:]),
    {"cube": True, "columns": ["I", "Q", "U"]},
    {"cube": True, "columns": ["U", "N", "I", "Q"], "layout": "north", "region": (10, 70, 30)},
    {"faces": 6},
    {"faces": 12},
    {"faces": 6, "extensions": True},
    {"faces": 12, "extensions": True},
]
MAPS = {name: noise(NSIDE, np.float32, seed) for seed, name in enumerate("IQUN")}


def save(path, data, header):
    fits.PrimaryHDU(data, header).writeto(path, overwrite=True)


def linear_part(header, count):
    matrix = [[header.get(f"PC{i}_{j}", float(i == j)) for j in range(1, count + 1)] for i in range(1, count + 1)]
    return np.array(matrix), np.array([header[f"CRPIX{axis}"] for axis in range(1, count + 1)])


def mended(header, matrix, reference):
    header = header.copy()
    for i, row in enumerate(matrix, 1):
        header[f"CRPIX{i}"] = reference[i - 1]
        header.update({f"PC{i}_{j}": value for j, value in enumerate(row, 1)})
    return header


def sectioned(data, header, spans):
    """`spans` has a range of pixels for each FITS axis. The header is mended as the standard defines it."""
    matrix, reference = linear_part(header, data.ndim)
    starts, steps = np.array([(span.start, span.step) for span in spans]).T
    return data[np.ix_(*spans[::-1])], mended(header, matrix * steps, (reference - 1 - starts) / steps + 1)


def transposed(data, header):
    if header["CTYPE1"] == "COLUMN":
        header = header.copy()
        header.update(CTYPE1="ROW", CTYPE2="COLUMN")
        return data.swapaxes(-1, -2), header
    order = [1, 0, *range(2, data.ndim)]
    matrix, reference = linear_part(header, data.ndim)
    return data.swapaxes(-1, -2), mended(header, matrix[:, order], reference[order])


def random_spans(chance, shape, kind):
    spans = [range(length) for length in shape[::-1]]
    for axis in chance.sample(range(len(spans)), chance.randint(1, len(spans))):
        if kind == "flip":
            spans[axis] = spans[axis][::-1]
        elif kind == "stride":
            spans[axis] = spans[axis][chance.randrange(2) :: 2]
        else:
            length = len(spans[axis])
            spans[axis] = spans[axis][chance.randint(0, length // 3) : length - chance.randint(0, length // 3)]
    return spans


def outcome(workspace, source, data):
    """It fails on any wrong pixel, and on any that the edited `data` still has but the map has not."""
    try:
        table = read(workspace.ungrid(source, partial=False), 1)[0]
    except hpxtool.InputError:
        return "refused"
    for name in table.names:
        is_there = table[name] != np.float32(UNSEEN)
        assert_array_equal(table[name][is_there], MAPS[name][is_there])
    returned = np.concatenate([table[name] for name in table.names])
    assert np.isin(np.intersect1d(data, list(MAPS.values())), returned).all()
    return "right"


def drawn(workspace, options):
    write_map(workspace.map, MAPS)
    workspace.draw(**{"columns": ["I"]} | options)
    with fits.open(workspace.image, memmap=False) as hdus:
        return [(hdu.data, hdu.header) for hdu in hdus if hdu.data is not None]


@pytest.mark.parametrize("options", FORMS, ids=str)
def test_edits_through_astropy(workspace, options):
    images, outcomes = drawn(workspace, options), set()
    for seed in range(SEEDS):
        chance = random.Random(f"{options}{seed}")
        (data, header), kind = chance.choice(images), ["flip", "transpose", "slice", "stride", "flip"][seed % 5]
        spans = random_spans(chance, data.shape, kind)
        edited, right = transposed(data, header) if kind == "transpose" else sectioned(data, header, spans)
        save(workspace.image, edited, header)
        outcomes.add(outcome(workspace, workspace.image, edited))
        save(workspace.image, edited, right)
        # A strided sky is no grid, and a slice from the first pixel may have nothing to show that it is one.
        may_be_refused = kind == "stride" or (kind == "slice" and spans[0].start == spans[1].start == 0)
        assert outcome(workspace, workspace.image, edited) == "right" or may_be_refused, (kind, spans)
    assert "refused" in outcomes


@pytest.mark.parametrize("options", FORMS, ids=str)
def test_edits_through_fitscopy(workspace, options):
    support.need(shutil.which("fitscopy"), "fitscopy")
    images, outcomes = drawn(workspace, options), set()
    for seed in range(SEEDS // 2):
        chance = random.Random(f"{options}{seed}")
        number, kind = chance.randrange(len(images)), ["flip", "slice", "flip", "stride", "slice"][seed % 5]
        spans = random_spans(chance, images[number][0].shape, kind)
        section = ",".join(f"{span[0] + 1}:{span[-1] + 1}:{abs(span.step)}" for span in spans)
        source = f"{workspace.image.name}[{number + ('extensions' in options)}][{section}]"
        subprocess.run(["fitscopy", source, "!copy.fits"], cwd=workspace.folder, check=True)
        copy = workspace.folder / "copy.fits"
        outcomes.add(outcome(workspace, copy, fits.getdata(copy, memmap=False)))
    assert "right" in outcomes


def without_format_2(header):
    header = header.copy()
    del header["HPXW*"], header["HPXSHAPE"], header["HPXCRPIX"]
    header["HPXVER"] = 1
    return header


def without_records(header):
    return WCS(header).to_header()


@pytest.mark.parametrize("age", [fits.Header.copy, without_format_2, without_records])
@pytest.mark.parametrize("options", [{}, {"region": (10, 10, 20), "layout": "diagonal"}], ids=str)
def test_cfitsios_flip_is_named_as_the_cause(workspace, age, options):
    ((data, header),) = drawn(workspace, options)
    header = age(header)
    header.update(CDELT1=-header["CDELT1"], CRPIX1=data.shape[1] + 1 - header["CRPIX1"])
    save(workspace.image, data[:, ::-1], header)
    workspace.refuses(r"flipped.*CFITSIO's \[-\*,\*\]", hpxtool.ungrid, workspace.image)


@pytest.mark.parametrize("age", [fits.Header.copy, without_format_2])
def test_reversed_planes_are_what_their_axis_says(workspace, age):
    ((cube, header),) = drawn(workspace, {"cube": True, "columns": ["I", "Q", "U"]})
    header = age(header)
    header.update(CRPIX3=3.0, CDELT3=-1.0)
    save(workspace.image, cube[::-1], header)
    assert outcome(workspace, workspace.image, cube) == "right"
    assert read(workspace.back, 1)[0].names == ["I", "Q", "U"]
    assert_array_equal(hpxtool.image_to_map(cube[::-1], header, ordering="ring")[0], MAPS["I"])


@pytest.mark.parametrize("age", [without_format_2, without_records])
@pytest.mark.parametrize("edit", [np.fliplr, np.flipud, np.rot90, lambda data: np.nan_to_num(data)[::-1]])
def test_data_off_the_sky_betrays_older_and_foreign_images(workspace, age, edit):
    ((data, header),) = drawn(workspace, {})
    save(workspace.image, edit(data), age(header))
    workspace.refuses("data off the sky", hpxtool.ungrid, workspace.image)
    with pytest.raises(hpxtool.InputError, match="data off the sky"):
        hpxtool.image_to_map(edit(data), age(header), ordering="ring")
    with pytest.warns(hpxtool.HpxWarning, match="off the sky|disagree"):
        workspace.ungrid(trust_wcs=True)


@pytest.mark.parametrize("flags", [[], ["-xn"]], ids=str)
def test_a_slice_of_hpxcvts_image_needs_its_crpix_moved(workspace, flags):
    support.hpxcvt(write_map(workspace.map, {"I": MAPS["I"]}), workspace.image, *flags)
    data, header = read(workspace.image)
    header["EXTNAME"] = "I"
    save(workspace.image, data[16:24, 16:23], header)
    workspace.refuses("same CRPIX", hpxtool.ungrid, workspace.image)
    header.update(CRPIX1=header["CRPIX1"] - 16, CRPIX2=header["CRPIX2"] - 16)
    save(workspace.image, data[16:24, 16:23], header)
    assert outcome(workspace, workspace.image, data[16:24, 16:23]) == "right"


def test_the_edges_of_the_gores_betray_a_flipped_polar_image(workspace):
    ((data, header),) = drawn(workspace, {"layout": "north"})
    save(workspace.image, data[::-1], without_format_2(header))
    workspace.refuses("data off the sky", hpxtool.ungrid, workspace.image)


def test_an_unmended_slice_of_format_1_is_refused_or_noted(workspace):
    ((data, header),) = drawn(workspace, {})
    save(workspace.image, data[17:22, 17:22], without_format_2(header))
    workspace.refuses("CRPIX of a whole image", hpxtool.ungrid, workspace.image)
    save(workspace.image, data[16:24, 16:24], without_format_2(header))
    with pytest.warns(hpxtool.HpxNotice, match="sliced without moving CRPIX"):
        workspace.ungrid()


def test_a_slice_from_the_first_pixel_is_read_only_if_its_values_prove_it(workspace):
    ((data, header),) = drawn(workspace, {"region": (0, 0, 25)})
    save(workspace.image, data[:-1, :-1], header)
    assert outcome(workspace, workspace.image, data[:-1, :-1]) == "right"
    # Witnesses deep within the two halves of this mask would agree with a slice that is one pixel off.
    write_map(workspace.map, (index_map(512) < 6 * 512**2 + 99999).astype(np.uint8))
    data, header = read(workspace.grid(region=(0, 0, 20)), raw=True)
    save(workspace.image, data[1:, 1:], header)
    workspace.refuses("same CRPIX", hpxtool.ungrid, workspace.image)


def sparse(value):
    return np.where(np.isin(index_map(NSIDE), [100, 101, 333]), index_map(NSIDE), value).astype(np.float32)


@pytest.mark.parametrize(
    "values",
    [MAPS["I"] > 0, index_map(NSIDE, np.uint16), (index_map(NSIDE) < 200).astype("u1"), sparse(0), sparse(UNSEEN)],
    ids=["mask", "unsigned", "cap", "zeros", "blanks"],
)
def test_a_flip_is_noticed_in_maps_of_few_values_too(workspace, values):
    write_map(workspace.map, values)
    data, header = read(workspace.grid(layout="upright"))
    header.remove("BLANK", ignore_missing=True)
    save(workspace.image, data[::-1], header)
    workspace.refuses("was flipped", hpxtool.ungrid, workspace.image)


@pytest.mark.parametrize("options", [{"facet4": "join"}, {"layout": "north"}, {"faces": 12}, {"cube": True}], ids=str)
@pytest.mark.parametrize(
    "values", [index_map(NSIDE), np.ones(768), index_map(NSIDE) // 32 % 2], ids=["index", "1", "mask"]
)
def test_edits_of_values_are_never_refused(workspace, options, values):
    write_map(workspace.map, {"A": values, "B": values + 1})
    with fits.open(workspace.draw(**options), memmap=False) as hdus:
        data, header = hdus[0].data, hdus[0].header
    y, x = np.indices(data.shape[-2:]) / data.shape[-1]
    patches = [np.where(np.hypot(x - at, y - 0.5) < 0.2, data * 0 - 5, data) for at in (0.3, 0.5, 0.7)]
    for edited in [data + 1, -data, data * 2, *patches, np.where(y > 0.5, np.nan, data)]:
        with warnings.catch_warnings(action="ignore"):  # of the duplicate's two copies
            back = hpxtool.image_to_map(edited, header, ordering="ring")
        assert set(back[back != UNSEEN]) <= set(edited.ravel())


def test_a_fill_or_a_smear_beyond_the_sky_is_no_move(workspace):
    ((data, header),) = drawn(workspace, {"facet4": "join"})
    save(workspace.image, np.nan_to_num(data * 2), header)
    with pytest.warns(hpxtool.HpxNotice, match="off the sky hold 0 instead of blanks"):
        assert_array_equal(read(workspace.ungrid(), 1)[0]["I"], MAPS["I"] * 2)
    save(workspace.image, np.where(np.isnan(data), np.roll(data, 1, 0), data) * 2, header)
    with pytest.warns(hpxtool.HpxWarning, match="off the sky, which is left out"):
        assert_array_equal(read(workspace.ungrid(), 1)[0]["I"], MAPS["I"] * 2)


def test_planes_that_lost_their_header_are_recognised_or_nameless(workspace):
    ((cube, header),) = drawn(workspace, {"cube": True, "columns": ["I", "Q", "U"]})
    save(workspace.image, cube[2], header)
    with pytest.warns(hpxtool.HpxNotice, match="recognised by their values"):
        assert read(workspace.ungrid(), 1)[0].names == ["U"]
    save(workspace.image, cube.sum(axis=0), header)
    with pytest.warns(hpxtool.HpxNotice, match="unknown which columns"):
        assert read(workspace.ungrid(), 1)[0].names == ["CUBE"]
    save(workspace.image, cube[1:] * 2, header)
    workspace.refuses("written with 3 planes and has 2", hpxtool.ungrid, workspace.image)
    save(workspace.image, cube[[1, 0, 2]], header)
    workspace.refuses("planes reordered", hpxtool.ungrid, workspace.image)
    save(workspace.image, cube.transpose(1, 0, 2), WCS(header).swapaxes(1, 2).to_header())
    workspace.refuses("sky must be axes 1 and 2", hpxtool.ungrid, workspace.image)


def test_a_rebinned_image_is_read_only_on_request(workspace):
    ((data, header),) = drawn(workspace, {})
    header.update(WCS(header)[::2, ::2].to_header())
    save(workspace.image, data.reshape(20, 2, 20, 2).mean(axis=(1, 3)), header)
    workspace.refuses("written at nside 8, but has the WCS of nside 4", hpxtool.ungrid, workspace.image)
    assert read(workspace.ungrid(trust_wcs=True), 1)[1]["NSIDE"] == 4


@pytest.mark.parametrize(
    ("dtype", "settings", "is_lossy"),
    [
        ("f4", {"compression_type": "RICE_1"}, True),
        ("f4", {"compression_type": "GZIP_2", "quantize_level": 0}, False),
        ("i4", {"compression_type": "HCOMPRESS_1", "hcomp_scale": 30}, True),
        ("i4", {"compression_type": "HCOMPRESS_1"}, False),
    ],
)
def test_lossy_compression_gets_a_note(workspace, dtype, settings, is_lossy):
    write_map(workspace.map, (noise(16) * 999).astype(dtype))
    data, header = read(workspace.cubeface(faces=12), raw=True)
    support.write_hdus(workspace.image, fits.CompImageHDU(data, header, **settings))
    with warnings.catch_warnings(record=True, action="always") as notes:
        is_changed = support.table_bytes(workspace.ungrid()) != support.table_bytes(workspace.map)
    assert is_changed == is_lossy == any("was lossy" in str(note.message) for note in notes)


def test_the_checks_do_not_make_a_region_read_the_whole_image(workspace, monkeypatch):
    write_map(workspace.map, noise(256, np.float32))
    data, header = read(workspace.grid())
    save(workspace.image, data * 2, header)
    sizes, read_into = [], StoredArray.read_into
    monkeypatch.setattr(StoredArray, "read_into", lambda *given: sizes.append(given[-1].size) or read_into(*given))
    hpxtool.grid(workspace.image, workspace.back, region=(10, 10, 2))
    assert 0 < sum(sizes) < data.size / 10
