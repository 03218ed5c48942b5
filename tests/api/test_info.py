import json

import healpy
import numpy as np
import pytest

import hpxtool
from tests import support
from tests.support import SAMPLES, UNSEEN, fits_column, index_map, run_here, write_map


def test_json_is_strict_and_complete(workspace):
    values = index_map(1, np.float32)
    values[:3] = UNSEEN, np.nan, np.inf
    columns = [fits_column("T", values, unit="K"), fits_column("N", np.full(12, 2**64 - 1, np.uint64))]
    write_map(workspace.map, [*columns, fits_column("NONE", np.full(12, np.nan))], NSIDE=None, COORDSYS="C")
    facts = json.loads(run_here("info", "--json", "--stats", workspace.map).stdout, parse_constant=pytest.fail)
    assert [facts[key] for key in ("form", "nside", "ordering", "frame")] == ["full-sky table", 1, "ring", "equatorial"]
    assert facts["pixel_size_deg"] == pytest.approx(healpy.nside2resol(1, arcmin=True) / 60)
    assert facts["assumptions"] == ["The header gives no NSIDE. Assumed 1, because there are 12 pixels."]
    assert facts["columns"][0] == {
        **{"name": "T", "type": "float32", "unit": "K", "kind": "other", "coverage": 10 / 12, "valid_pixels": 10},
        **{"infinite_pixels": 1, "min": 3, "max": 11, "mean": pytest.approx(7), "sum": 63},
        **{"integral": pytest.approx(63 * np.pi / 3), "area_deg2": pytest.approx(41252.96 * 10 / 12)},
    }
    assert [facts["columns"][1][key] for key in ("type", "max")] == ["uint64", 2**64 - 1]
    assert [facts["columns"][2][key] for key in ("valid_pixels", "min")] == [0, None]
    assert (
        b"T     float32  K  10 pixels (83.33% of the sky)  min 3, mean 7, max 11"
        in run_here("info", "--stats", workspace.map).stdout
    )


@pytest.mark.parametrize(
    ("options", "form"),
    [
        ({"layout": "north", "center": 90}, "north image, centre 90"),
        ({"region": (0, 0, 5)}, "diagonal cut-out, centre 0"),
        ({"faces": 6}, "stack of 6 faces"),
        ({"faces": 12, "extensions": True}, "12 faces in extensions"),
    ],
)
def test_our_images_are_described_as_the_map_they_hold(workspace, options, form):
    write_map(workspace.map, {"FLAG": index_map(8) > 5, "N": index_map(8, np.uint8)}, ORDERING="NESTED")
    of_map, of_image = hpxtool.info(workspace.map), hpxtool.info(workspace.draw(**options))
    assert of_image == of_map | {"file": str(workspace.image), "form": form}


@pytest.mark.parametrize(("name", "wrong"), [("iqu_ring", "nested"), ("dust_nested", "ring"), ("mask", "nested")])
def test_a_mislabelled_ordering_is_noticed(name, wrong):
    assert hpxtool.info(SAMPLES / f"{name}.fits", stats=True)["warnings"] == []
    with (
        pytest.warns(hpxtool.HpxWarning, match="to_ordering="),
        pytest.warns(hpxtool.HpxWarning, match="far smoother"),
    ):
        hpxtool.info(SAMPLES / f"{name}.fits", stats=True, ordering=wrong)


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("nside", [4, 64])
def test_noise_constants_and_zones_raise_no_alarm(workspace, nest, nside):
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), nest=nest, lonlat=True)
    columns = {"NOISE": support.noise(nside), "ONE": np.ones(len(lat)), "LAT": lat, "LON": lon}
    write_map(workspace.map, columns, ORDERING="NESTED" if nest else "RING")
    assert hpxtool.info(workspace.map, stats=True)["warnings"] == []
