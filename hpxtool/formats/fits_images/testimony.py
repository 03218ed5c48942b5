"""What the recorded pixels say of an image: that it is as its header has it, that its pixels have moved, or nothing.

Values may be edited freely, so a witness that is gone proves nothing. Only one that is found elsewhere does.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from hpxtool.formats.fits_images.witnesses import value_bits
from hpxtool.geometry.placement import Placement
from hpxtool.headers.as_written import AsWritten, Witness
from hpxtool.sources.skymap import Field
from hpxtool.streams.long_arrays import LongArray

UNMOVED = Placement((0, 0), (0, 1), (1, 0))

_MANY = 8  # witnesses with everyday values, which chance would not move together

# Which plane of the file each plane as written has become.
PlaneMap = Mapping[int, int]
# Whether each witness that lies within the file has its value there.
_Hearing = dict[Witness, bool]


class _Sworn(NamedTuple):
    witness: Witness
    y: int
    x: int


class Testimony:
    def __init__(self, written: AsWritten, planes: list[LongArray], size: tuple[int, ...], stored: Field) -> None:
        """`size` is the width and the height of the `planes`."""
        self._planes = planes
        self._size = size
        self._stored = stored
        self._heard: dict[tuple[int, int, Placement], _Hearing] = {}
        self._by_plane: dict[int, list[_Sworn]] = {}
        for witness in written.witnesses:
            plane, place = divmod(witness.place, written.shape[0] * written.shape[1])
            self._by_plane.setdefault(plane, []).append(_Sworn(witness, *divmod(place, written.shape[0])))

    def confirms(self, placement: Placement, planes: PlaneMap) -> bool:
        heard = self._hear_all(placement, planes)
        # The first row and column stay where they are in a strided image.
        inner = [each.witness for own in self._by_plane.values() for each in own if each.x and each.y]
        found = [witness for witness in inner if witness in heard]
        is_varied = len(found) >= _MANY and len({witness.bits for witness in found}) > 1
        return all(heard.values()) and (is_varied or any(witness.is_telling for witness in found))

    def pins(self, placement: Placement, planes: PlaneMap) -> bool:
        """Whether it confirms that to the pixel, which a map of large even patches cannot."""
        x, y = placement.origin
        shifted = (replace(placement, origin=(x - dx, y - dy)) for dx, dy in ((1, 0), (0, 1), (1, 1)))
        return self.confirms(placement, planes) and not any(self.confirms(each, planes) for each in shifted)

    def origin_of(self, plane: int, placement: Placement) -> int | None:
        """Which plane as written this one of the file is, if its values tell."""
        return _only([each for each in self._by_plane if self._is_at(each, plane, placement)])

    def move(self, placement: Placement, planes: PlaneMap) -> str:
        """What has happened to the pixels that the header does not say, if that is beyond doubt."""
        planes = {written: now for written, now in planes.items() if written in self._by_plane}
        lost = {witness for witness, is_there in self._hear_all(placement, planes).items() if not is_there}
        if not lost:
            return ""
        for start, (verb, turn) in product(dict.fromkeys((UNMOVED, placement)), self._turns()):
            moved = start.then(turn)
            for order in self._orders(moved, planes):
                heard = self._hear_all(moved, order)
                if not all(heard.values()):
                    continue
                # Of planes that changed places, those that stayed say nothing.
                asked = {each for each in order if moved != placement or order[each] != planes[each]}
                jury = [each.witness for plane in asked for each in self._by_plane[plane] if each.witness in heard]
                if _is_beyond_doubt(jury, lost):
                    is_reordered = any(written != now for written, now in order.items())
                    what = f"was {verb}" if verb else "had its planes reordered" if is_reordered else ""
                    return f"{what}, and its WCS does not say so" if what else "has a new WCS, but its old pixels"
        return ""

    def _turns(self) -> Iterator[tuple[str, Placement]]:
        width, height = self._size
        for swaps, sense_x, sense_y in product((False, True), (1, -1), (1, -1)):
            steps = ((0, sense_y), (sense_x, 0))
            origin = ((width - 1) * (sense_x < 0), (height - 1) * (sense_y < 0))
            verbs = ("transposed", "turned") if swaps else ("turned" if sense_x < 0 else "", "flipped")
            yield verbs[sense_x != sense_y], Placement(origin, steps[swaps], steps[not swaps])

    def _orders(self, placement: Placement, planes: PlaneMap) -> Iterator[PlaneMap]:
        last = len(self._planes) - 1
        yield planes
        if last:
            yield {written: last - now for written, now in planes.items()}
            near = {(now + shift) % (last + 1) for now in planes.values() for shift in (-1, 0, 1)}
            found: dict[int, int] = {}
            for written in planes:
                now = _only([each for each in near if self._is_at(written, each, placement)])
                if now is None or now in found.values():
                    return
                found[written] = now
            yield found

    def _is_at(self, written: int, now: int, placement: Placement) -> bool:
        heard = self._hear(written, now, placement)
        return bool(heard) and all(heard.values())

    def _hear_all(self, placement: Placement, planes: PlaneMap) -> _Hearing:
        asked = (written for written in self._by_plane if written in planes)
        return dict(item for written in asked for item in self._hear(written, planes[written], placement).items())

    def _hear(self, written: int, now: int, placement: Placement) -> _Hearing:
        if (key := (written, now, placement)) not in self._heard:
            width, height = self._size
            moved = ((each.witness, *placement.to_image(each.y, each.x)) for each in self._by_plane[written])
            places = {witness: y * width + x for witness, x, y in moved if 0 <= x < width and 0 <= y < height}
            bits = []
            if places:
                stored = self._planes[now].read_runs(np.array(list(places.values()), np.int64), 1)[:, 0]
                bits = value_bits(stored, self._stored.scaling, self._stored.null).tolist()
            self._heard[key] = {witness: witness.bits == each for witness, each in zip(places, bits, strict=True)}
        return self._heard[key]


def _is_beyond_doubt(jury: list[Witness], lost: set[Witness]) -> bool:
    """Whether too many are lost for a local edit of a map that happens to be symmetrical."""
    telling = [witness for witness in jury if witness.is_telling]
    if len(lost.intersection(telling)) >= max(len(telling) // 2, 1):
        return True
    return len(lost.intersection(jury)) >= max(len(jury) // 3, _MANY)


def _only(candidates: list[int]) -> int | None:
    return candidates[0] if len(candidates) == 1 else None
