"""What belongs with a map travels with its images."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from hpxtool.fits.cards import comment_cards, make_card
from hpxtool.model.skymap import AuxiliaryTable
from hpxtool.steps.columns import with_meanings
from tests import support
from tests.formats.hpx_image.maps import FORMS, opened, redrawn
from tests.support import index_map, write_map


@pytest.mark.parametrize("options", FORMS, ids=str)
def test_auxiliary_tables_further_tables_and_kinds_are_restored(workspace, options):
    bands = fits.BinTableHDU.from_columns([support.fits_column("E_MIN", [1.0, 2.0])], name="EBOUNDS")
    text = fits.TableHDU.from_columns([fits.Column("START", "F8.2", array=[1.5])], name="GTI")
    support.write_hdus(workspace.back, bands, text)
    write_map(workspace.map, {"A": index_map(2), "B": index_map(2), "C": index_map(2)}, OBSERVER="first")
    further = {
        name: [make_card("OBSERVER", name), make_card("EXTNAME", name), *comment_cards(f"of {name}", "HISTORY")]
        for name in ("Q", "U")
    }
    with opened(workspace.map) as (sky, _), opened(workspace.back, read=False) as (_, entry):
        columns = [
            replace(column, field=replace(column.field, name="SIGNAL", extension=name, record=record))
            for column, name, record in zip(
                sky.columns, ("", "Q", "U"), ({}, {"kind": "U"}, {"kind": "flags"}), strict=True
            )
        ]
        tables = [AuxiliaryTable.of(hdu) for hdu in entry.fits.hdus[1:]]
        sky = with_meanings(replace(sky, columns=columns, further_tables=further, auxiliary_tables=tables))
        with redrawn(sky, workspace.image, **options) as back:
            assert [column.field for column in back.columns] == [column.field for column in columns]
            assert back.further_tables == further
            assert [card.value for card in back.table_cards if card.keyword in ("OBSERVER", "HISTORY")] == ["first"]
            assert [(each.cards, each.rows().tolist()) for each in back.auxiliary_tables] == [
                (each.cards, each.rows().tolist()) for each in tables
            ]
    support.assert_verifies(workspace.image)

    with fits.open(workspace.image) as hdus:
        hdus[:-1].writeto(workspace.map, overwrite=True)
    with pytest.warns(hpxtool.HpxNotice, match="has lost 1 of the tables"):
        workspace.ungrid(workspace.map)


def test_all_that_is_not_read_is_named_in_one_note(workspace):
    write_map(workspace.map, index_map(1))
    with fits.open(workspace.grid(), "append") as hdus:
        hdus.append(fits.ImageHDU(np.zeros((3, 3)), name="BEAM"))
        hdus.append(fits.ImageHDU(np.zeros(5)))
    with pytest.warns(hpxtool.HpxNotice) as notes:
        workspace.ungrid()
    assert [str(note.message) for note in notes] == ["Left out HDU 1 (BEAM), 2: not part of this map."]


def test_an_interpolated_image_is_not_taken_for_an_exact_one(workspace):
    hpxtool.reproject(write_map(workspace.map, index_map(2)), workspace.back, like=workspace.grid(), method="bilinear")
    workspace.refuses("interpolated by `hpxtool.reproject`", hpxtool.ungrid, workspace.back)
