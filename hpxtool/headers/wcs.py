"""The WCS cards that describe a panel."""

from hpxtool.fits.cards import Card, make_card
from hpxtool.geometry.charts import Matrix
from hpxtool.geometry.layouts import Panel
from hpxtool.headers.frames import axis_names, system_cards
from hpxtool.sources.skymap import SkyFrame

_REFERENCE_LATITUDE = {"equator": 0.0, "north": 90.0, "south": -90.0}


def panel_cards(panel: Panel, frame: SkyFrame, *, key: str = "", centred: bool = False) -> list[Card]:
    """`key` names an alternate description.

    `centred` moves the reference point to the middle of an HPX window, which must be clear of the polar zones.
    """
    chart, window = panel.chart, panel.window
    x, y = chart.reference
    lon = float(chart.center)
    if centred and chart.aspect == "equator":
        middle = (window.xs[0] + window.xs[-1]) / 2
        x, lon = middle, lon - (middle - x) * 45 / chart.nside
    return celestial_cards(
        frame,
        reference_pixel=(x - window.xs.start + 1, y - window.ys.start + 1),
        reference_point=(round(lon), _REFERENCE_LATITUDE[chart.aspect]),
        steps=(-chart.scale, chart.scale),
        matrix=chart.rotation,
        facets=4 if chart.aspect == "equator" else None,
        key=key,
    )


def celestial_cards(
    frame: SkyFrame,
    *,
    reference_pixel: tuple[float, float],
    reference_point: tuple[float, float],
    steps: tuple[float, float],
    matrix: Matrix,
    facets: int | None,
    key: str = "",
) -> list[Card]:
    """`facets` is the H of an HPX projection, or None for XPH."""
    cards = []
    for axis, name in enumerate(axis_names(frame.name)):
        number = f"{axis + 1}{key}"
        cards += [
            make_card(f"CTYPE{number}", f"{name}-{'HPX' if facets else 'XPH'}"),
            make_card(f"CUNIT{number}", "deg"),
            make_card(f"CRPIX{number}", float(reference_pixel[axis])),
            make_card(f"CRVAL{number}", float(reference_point[axis])),
            make_card(f"CDELT{number}", float(steps[axis])),
        ]
    if matrix != ((1, 0), (0, 1)):
        cards += [make_card(f"PC{i + 1}_{j + 1}{key}", float(matrix[i][j])) for i in (0, 1) for j in (0, 1)]
    if facets:
        cards += [
            make_card(f"PV2_1{key}", facets, "H: facets round the equator"),
            make_card(f"PV2_2{key}", 3, "K: tiers of facets"),
        ]
    else:
        cards.append(make_card(f"LONPOLE{key}", 180.0))
    return cards + system_cards(frame, key)


def counting_axis_cards(axis: int, name: str, first: float, step: float = 1.0, *, key: str = "") -> list[Card]:
    """An axis that numbers the planes of a stack."""
    return [
        make_card(f"CTYPE{axis}{key}", name),
        make_card(f"CRPIX{axis}{key}", 1.0),
        make_card(f"CRVAL{axis}{key}", float(first)),
        make_card(f"CDELT{axis}{key}", float(step)),
    ]
