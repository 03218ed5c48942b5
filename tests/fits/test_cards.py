"""Our reading and writing of cards, against astropy's."""

import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from hpxtool.fits.cards import make_card, parse_cards

TEXT = st.text(st.sampled_from("ab '/=&-1."), max_size=200).map(lambda text: text.rstrip(" &"))
VALUES = st.booleans() | st.integers(-(2**64), 2**64) | st.floats(allow_nan=False, allow_infinity=False) | TEXT


def parsed(image):
    raw = image.encode()
    return parse_cards(raw[at : at + 80].ljust(80) for at in range(0, len(raw), 80))


@given(VALUES, st.sampled_from(["", "a comment / with a slash"]))
def test_we_and_astropy_read_what_we_write(value, comment):
    image = make_card("KEY", value, comment).image
    (ours,), _ = parsed(image)
    assert repr(ours.value) == repr(value)
    # astropy takes a quote that a slash follows for the end of the text.
    if "'" not in str(value) or "/" not in str(value):
        assert repr(fits.Card.fromstring(image).value) == repr(value)


@pytest.mark.parametrize(
    "text", ["T", "F / no", "+007", "-0.0", "1.", ".5E-3", "1.5D+10", "(1, 2.5)", "' a''b ' / it's", "''", "12/3"]
)
def test_every_legal_value_is_read_as_astropy_reads_it(text):
    (ours,), _ = parsed(f"KEY     = {text}")
    theirs = fits.Card.fromstring(f"KEY     = {text}")
    assert (repr(ours.value), ours.comment) == (repr(theirs.value), theirs.comment)


@pytest.mark.parametrize(
    ("image", "value"),
    [
        ("nside   = 4", 4),
        (" NSIDE = 4", 4),
        ("NSIDE=4", 4),
        ("NSIDE   =4", 4),
        ("NSIDE   = 4.0e0", 4.0),
        ("NSIDE   = RING", "RING"),
        ("nside   = 'a'\t", "a"),
    ],
)
def test_illegal_cards_are_repaired(image, value):
    (card,), demoted = parsed(image)
    legal = fits.Card.fromstring(card.image)
    legal.verify("exception")
    assert (card.keyword, card.value, legal.keyword, legal.value, demoted) == ("NSIDE", value, "NSIDE", value, [])


@pytest.mark.parametrize("image", ["BAD KEY = 1", "just some words", "A*B     = 2", "CONTINUE  'orphan'"])
def test_hopeless_cards_become_comments(image):
    (card,), demoted = parsed(image)
    assert (card.keyword, card.value, len(demoted)) == ("COMMENT", image, 1)
