"""Every option for a frame or an ordering takes the same words, and a reference system is never lost."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import hpxtool
from tests import arrays
from tests.support import index_map, messages_of, read, run_here, write_map

NSIDE = 64
SYSTEMS = {"icrs": ("ICRS", None), "fk5": ("FK5", 2000), "fk4": ("FK4", 1950)}


def system_of(header):
    return header["RADESYS"], header.get("EQUINOX")


def make(name, folder, **keywords):
    """Return a map of pixel numbers, in some form."""
    table = write_map(folder / "table.fits", index_map(NSIDE), **keywords)
    if name == "image.fits":
        hpxtool.grid(table, folder / name)
    elif name == "hips":
        hpxtool.hips(table, folder / name, format="fits")
    elif name != table.name:
        hpxtool.convert(table, folder / name)
    return folder / name


@pytest.mark.parametrize("name", ["table.fits", "image.fits", "map.npy", "map.nc", "hips"])
@pytest.mark.parametrize("frame", SYSTEMS)
def test_a_reference_system_as_the_frame_of_an_input(tmp_path, name, frame):
    source, options = make(name, tmp_path, COORDSYS="ICRS"), {"frame": frame.upper(), "default_ordering": "RING"}
    messages = messages_of(hpxtool.convert, source, tmp_path / "out.fits", **options)
    assert ("says icrs" in messages) == (frame != "icrs" and name != "map.npy")
    header = read(tmp_path / "out.fits", 1)[1]
    assert frame == "icrs" or (header["COORDSYS"], system_of(header)) == ("C", SYSTEMS[frame])
    hpxtool.convert(tmp_path / "out.fits", tmp_path / "out.nc")
    hpxtool.grid(tmp_path / "out.nc", tmp_path / "a.fits")
    messages_of(hpxtool.grid, source, tmp_path / "b.fits", **options)
    assert [system_of(read(tmp_path / each)[1]) for each in ("a.fits", "b.fits")] == [SYSTEMS[frame]] * 2

    (tmp_path / "stars.csv").write_text("glon,glat\n10,20\n130,-40\n")
    messages_of(hpxtool.sample, source, tmp_path / "stars.csv", tmp_path / "values.csv", **options)
    stars = SkyCoord([10, 130], [20, -40], unit="deg", frame="galactic").transform_to(frame)
    found = np.loadtxt(tmp_path / "values.csv", delimiter=",", skiprows=1)[:, -1]
    np.testing.assert_array_equal(found, healpy.ang2pix(NSIDE, stars.ra.deg, stars.dec.deg, lonlat=True))


@pytest.mark.parametrize(
    ("keywords", "options", "system", "warning"),
    [
        ({"COORDSYS": "C"}, {"frame": "fk4"}, "fk4", ""),
        ({"COORDSYS": "C", "EQUINOX": 1950}, {"frame": "fk4"}, "fk4", ""),
        ({"COORDSYS": "C", "EQUINOX": 1950}, {"frame": "equatorial"}, "fk4", ""),
        ({"COORDSYS": "C", "EQUINOX": 1950}, {"frame": "icrs"}, "icrs", "says fk4 1950"),
        ({"COORDSYS": "FK5", "EQUINOX": 1975}, {"frame": "fk5"}, "fk5", "says fk5 1975"),
        ({"COORDSYS": "G"}, {"frame": "fk4"}, "fk4", "says galactic"),
        ({"COORDSYS": None}, {"default_frame": "FK4"}, "fk4", ""),
        ({"COORDSYS": "C"}, {"default_frame": "fk4"}, "icrs", ""),
    ],
)
def test_a_reference_system_beside_a_header(tmp_path, keywords, options, system, warning):
    messages = messages_of(hpxtool.convert, make("table.fits", tmp_path, **keywords), tmp_path / "out.fits", **options)
    assert warning in messages if warning else not messages
    hpxtool.grid(tmp_path / "out.fits", tmp_path / "image.fits")
    assert system_of(read(tmp_path / "image.fits")[1]) == SYSTEMS[system]


def test_a_reference_system_for_an_ordinary_image_and_in_memory(tmp_path):
    hpxtool.reproject(make("table.fits", tmp_path, COORDSYS="C"), tmp_path / "car.fits", projection="CAR")
    options = {"frame": "fk4", "nside": 4}
    assert "says icrs" in messages_of(hpxtool.reproject, tmp_path / "car.fits", tmp_path / "out.fits", **options)
    assert system_of(fits.getheader(tmp_path / "out.fits", 1)) == SYSTEMS["fk4"]
    assert system_of(hpxtool.map_to_image(index_map(2), ordering="NEST", frame="fk4")[1]) == SYSTEMS["fk4"]


def test_the_frame_of_an_image_reaches_the_header_of_its_map(tmp_path):
    messages_of(hpxtool.ungrid, make("image.fits", tmp_path, COORDSYS="G"), tmp_path / "out.fits", frame="ecliptic")
    assert read(tmp_path / "out.fits", 1)[1]["COORDSYS"] == "E"


def test_the_command_line_takes_a_reference_system(tmp_path):
    result = run_here(
        "grid", "--frame", "FK4", "--ordering", "nest", make("map.npy", tmp_path), tmp_path / "image.fits"
    )
    assert (result.returncode, result.stderr) == (0, b"")
    assert system_of(read(tmp_path / "image.fits")[1]) == SYSTEMS["fk4"]


@pytest.mark.parametrize("word", ["nest", "NEST", "Nested"])
def test_every_keyword_for_an_ordering(tmp_path, word):
    ring, nested = index_map(2), healpy.reorder(index_map(2), r2n=True)
    np.save(source := tmp_path / "in.npy", nested)
    for number, keyword in enumerate(["ordering", "default_ordering"]):
        hpxtool.convert(source, tmp_path / f"{number}.npy", to_ordering="RING", **{keyword: word})
        np.testing.assert_array_equal(np.load(tmp_path / f"{number}.npy"), ring)
    hpxtool.convert(tmp_path / "0.npy", tmp_path / "back.npy", ordering="ring", to_ordering=word)
    np.testing.assert_array_equal(np.load(tmp_path / "back.npy"), nested)
    np.testing.assert_array_equal(hpxtool.map_to_faces(nested, ordering=word), arrays.true_faces(nested, "nested"))
    assert hpxtool.pixelisation("healpix", 4, ordering=word).sky_to_index(45, 89) == 15
    with pytest.raises(hpxtool.OptionError, match="is 'Nests', but must be one of ring, nested"):
        hpxtool.info(source, ordering="Nests")
