"""The laws in docs/reference/columns.md, for random maps, forms, options and commands.

HPXTOOL_LAW_SEEDS sets the number of cases in each test.
"""

from dataclasses import replace
from functools import partial

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests.laws import model
from tests.laws.forms import assert_same, read, seeds
from tests.laws.model import FLOATS, INTEGERS, KINDS, RULES, SENTINEL, Column, random_map
from tests.laws.regions import random_masks, random_region
from tests.support import fits_column, write_map

pytestmark = [seeds, pytest.mark.usefixtures("thick_strips"), pytest.mark.filterwarnings("ignore::hpxtool.HpxWarning")]

NSIDE = 4


def random_steps(folder, columns):
    """Return the options of some single steps, in the order in which they apply, and the model's result."""
    random, steps = folder.random, []

    def apply(options, change):
        steps.append(options)
        columns.update({name: change(column) for name, column in columns.items()})

    columns = dict(columns)
    if len(next(iter(columns.values())).values) > 1 and random.random() < 0.3:
        apply({"select": "element=1:3"}, lambda each: replace(each, values=each.values[1:3]))
    if random.random() < 0.25:
        apply({"blank": SENTINEL}, lambda each: model.blanked(each, each.values == SENTINEL))
    if len(next(iter(columns.values())).values) > 1 and random.random() < 0.5:
        how = folder.pick(("sum", "mean", "min", "max"))
        apply(
            {"collapse": f"element={how}"},
            lambda each: replace(each, values=model.combine(each.values.T, how)[None], dtype="f8"),
        )
    if random.random() < 0.5:
        planes = len(next(iter(columns.values())).values)
        options, is_kept = random_masks(folder, NSIDE, planes if planes > 1 else 0)
        apply(options, lambda each: model.blanked(each, ~is_kept))
    nside = folder.pick((1, 2, 2, 4, 8))
    if nside != NSIDE:
        rules = {name: folder.pick(RULES) for name in columns if random.random() < 0.4}
        rules = {name: rule for name, rule in rules.items() if rule != "or" or columns[name].dtype not in FLOATS}
        columns.update({name: replace(columns[name], rule=rule) for name, rule in rules.items()})
        apply({"nside": nside, "reduce": rules}, lambda each: model.at_nside(each, nside))
    if random.random() < 0.25:
        options, is_inside = random_region(folder, nside)
        # A partial map without any pixel is refused.
        if all(np.isfinite(each.values[:, is_inside]).any() for each in columns.values()):
            apply(options, lambda each: model.blanked(each, ~is_inside))
    return steps, columns


def joined(steps):
    return {name: value for step in steps for name, value in step.items()}


def write_catalogue(folder, lon, lat, **columns):
    Table({"ra": lon, "dec": lat, **columns}).write(path := folder.new(folder.pick(("csv", "fits"))))
    return path


def outcome(folder, command, source, catalogue, **options):
    """Return the values of each column that a command gives."""
    if command == "convert":
        return folder.result(source, **options)
    if command == "rotate":
        nside = options.pop("nside", None)
        return folder.result(
            source, hpxtool.reproject, projection="healpix", to_frame="galactic", nside=nside, **options
        )
    if command == "info":
        facts = hpxtool.info(source, stats=True, **options)["columns"]
        return {each["name"]: np.array([each["valid_pixels"], each["sum"]], float) for each in facts}
    target = folder.new("fits")
    if command == "sample":
        hpxtool.sample(source, catalogue, target, method="bilinear", **options)
        return {name: values for name, values in read(target).items() if name not in ("ra", "dec")}
    if command == "stamps":
        hpxtool.stamps(source, catalogue, target, size=3, pixel_size=20, stack=True, **options)
    elif command == "resample":
        hpxtool.resample(source, target, scheme="triangular", resolution=1, **options)
    else:
        hpxtool.reproject(source, target, pixel_size=45, to_frame="galactic", **options)
    with fits.open(target, memmap=False) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and not hdu.name.endswith("_COUNT")]
        return {hdu.name: hdu.data.astype(float) for hdu in images}


COMMANDS = ("convert", "rotate", "reproject", "sample", "stamps", "resample", "info")


def positions(folder, count=3):
    return folder.random.uniform(0, 360, count), np.degrees(np.arcsin(folder.random.uniform(-1, 1, count)))


def test_1_every_form_gives_the_answer_of_the_model(folder):
    columns = random_map(folder.random, NSIDE, planes=folder.pick((1, 1, 3)))
    steps, expected = random_steps(folder, columns)
    assert_same(folder.result(folder.write(columns), **joined(steps)), expected)


def test_1_a_numpy_array_gives_the_answer_of_the_model(folder):
    columns = random_map(folder.random, NSIDE, ["TEMP"], planes=folder.pick((1, 3)))
    steps, expected = random_steps(folder, columns)
    options = joined(steps) | {"reduce": expected["TEMP"].rule if "nside" in joined(steps) else None}
    np.save(path := folder.new("npy"), columns["TEMP"].values.squeeze())
    source = folder.pick((path, np.load(path), np.ma.masked_invalid(np.load(path))))
    (found,) = folder.result(source, ordering="nested", frame="equatorial", **options).values()
    assert_same({"TEMP": found}, expected)


def test_1_cells_of_several_sizes_equal_their_pixels(folder):
    names = folder.random.choice([name for name in KINDS if name != "EVENTS"], 2, replace=False).tolist()
    coarse, fine = (random_map(folder.random, nside, names, blanks="none") for nside in (1, NSIDE))
    is_large = np.r_[False, folder.random.random(11) < 0.5]
    in_large = is_large.repeat(NSIDE**2)
    table, columns = [fits_column("UNIQ", np.r_[4 + np.flatnonzero(is_large), 64 + np.flatnonzero(~in_large)])], {}
    for name, column in fine.items():
        cells = np.r_[coarse[name].values[0, is_large], column.values[0, ~in_large]]
        table.append(fits_column(name, cells.astype(column.dtype), unit=column.unit or None))
        large = model.at_nside(coarse[name], NSIDE).values
        columns[name] = replace(column, values=np.where(in_large, large, column.values))
    source = write_map(folder.new("fits"), table, ORDERING="NUNIQ", NSIDE=None, COORDSYS="C")
    options, nside = {}, folder.pick((1, 2, 4, 8))
    if folder.random.random() < 0.6:
        options, is_kept = random_masks(folder, NSIDE)
        columns = {name: model.blanked(column, ~is_kept) for name, column in columns.items()}
    expected = {name: model.at_nside(column, nside) for name, column in columns.items()}
    if folder.random.random() < 0.5:
        region, is_inside = random_region(folder, nside)
        options, expected = options | region, {name: model.blanked(each, ~is_inside) for name, each in expected.items()}
    assert_same(folder.result(source, nside=nside, **options), expected)


def test_1_a_mask_equals_its_moc(folder):
    mask = ~model.random_gaps(folder.random, (1, 12 * NSIDE**2))[0]
    dense = folder.write({"MASK": Column(mask[None].astype(float), dtype="b1")})
    command = folder.pick([each for each in COMMANDS if each != "info"])
    options = {"nside": folder.pick((1, 2, 4, 8))}
    if command in ("convert", "rotate"):
        options["reduce"] = folder.pick([None, "mean", "min", "max", "sum", "fraction", "or"])
    if command == "convert" and folder.random.random() < 0.3:
        options["reduce"] = folder.pick(("mode", "median"))
    catalogue, moc = write_catalogue(folder, *positions(folder)), folder.write_moc(np.flatnonzero(mask), NSIDE)
    moc = folder.step(moc) if folder.random.random() < 0.5 else moc
    found, expected = (outcome(folder, command, each, catalogue, **options)["MASK"] for each in (moc, dense))
    if command == "rotate" and options["reduce"] == "min":
        # A MOC's gaps are found from the area that it covers, so one below the precision of that area is not seen.
        is_clear = outcome(folder, command, dense, catalogue, **options | {"reduce": "mean"})["MASK"] < 0.99
        found, expected = (each[is_clear | (expected == 1)] for each in (found, expected))
    assert_allclose(found, expected, atol=0.01 if command in ("rotate", "reproject", "stamps") else 1e-6)


def test_2_choosing_a_column_keeps_its_values(folder):
    names = folder.random.permutation(["Q_STOKES", "U_STOKES", "HITS", folder.pick(("TEMP", "FLUX", "OK"))]).tolist()
    source, command = folder.write(random_map(folder.random, NSIDE, names)), folder.pick(COMMANDS)
    if folder.random.random() < 0.3:
        source = folder.step(source, nside=NSIDE, coverage=True)
    options = {"nside": folder.pick((1, 2, 8))} if folder.random.random() < 0.7 else {}
    if command == "sample":
        options["to_frame"] = "galactic"
        names = ["Q_STOKES", "U_STOKES"]
    if command in ("convert", "reproject") and "nside" in options and folder.random.random() < 0.5:
        options["weight"] = "HITS"
    chosen, catalogue = folder.pick(names), write_catalogue(folder, *positions(folder))
    expected = outcome(folder, command, source, catalogue, **options)[chosen]
    assert_same(outcome(folder, command, source, catalogue, columns=chosen, **options), {chosen: expected})


def test_3_several_options_equal_the_chain_of_steps(folder):
    columns = random_map(folder.random, NSIDE, planes=folder.pick((1, 1, 3)))
    steps, expected = random_steps(folder, columns)
    source = folder.write(columns)
    for options in steps:
        source = folder.step(source, **options)
    assert_same(folder.result(source), expected)


def test_3_the_steps_of_a_map_equal_the_model_in_every_order(folder):
    random, columns = folder.random, random_map(folder.random, NSIDE, planes=folder.pick((1, 4, 4)))
    sky, has_planes = hpxtool.open(folder.write(columns)), len(next(iter(columns.values())).values) > 1
    for kind in random.permutation(["columns", "planes", "collapse", "mask", "mask", "nside", "nside"]):
        first, change = next(iter(columns.values())), lambda each: each
        if kind == "columns":
            names = random.permutation(list(columns))[: random.integers(1, 3)].tolist()
            sky, columns = sky.select(names), {name: columns[name] for name in names}
        elif kind == "planes" and has_planes:
            start = int(random.integers(len(first.values)))
            sky = sky.select(select={"element": slice(start, start + 2)})
            change = lambda each, start=start: replace(each, values=each.values[start : start + 2])  # noqa: E731
        elif kind == "collapse" and has_planes and random.random() < 0.6:
            how = folder.pick(("sum", "mean", "min", "max"))
            sky = sky.collapse({"element": how})
            change = lambda each, how=how: replace(each, values=model.combine(each.values.T, how)[None])  # noqa: E731
        elif kind == "mask":
            mask, invert = random.random(12 * folder.pick((1, 2, 4)) ** 2) < 0.8, random.random() < 0.2
            in_own_ordering = healpy.reorder(mask, inp="NESTED", out=sky.ordering.upper())
            as_map = hpxtool.Map.from_array(mask, ordering="nested", frame="icrs")
            sky = sky.mask(
                folder.pick((in_own_ordering, as_map, hpxtool.moc(as_map), folder.write_mask(mask))), invert=invert
            )
            change = partial(model.blanked, is_blank=model.mask_at_nside(mask, first.nside) == invert)
        elif kind == "nside":
            # The mode of computed floats would depend on their rounding.
            nside, rule = folder.pick((1, 2, 4, 8)), folder.pick((None, None, "mean", "sum", "min", "max", "median"))
            if rule and nside != first.nside:
                columns = {name: replace(column, rule=rule) for name, column in columns.items()}
            sky = sky.to_nside(nside, reduce=rule if nside != first.nside else None)
            change = partial(model.at_nside, nside=nside)
        columns = {name: change(column) for name, column in columns.items()}
    assert sorted(sky.names) == sorted(columns)
    assert_same(folder.result(sky), columns, rtol=1e-5)


def test_3_a_command_with_options_equals_convert_and_then_the_command(folder):
    columns, command = random_map(folder.random, NSIDE), folder.pick(("reproject", "sample", "stamps", "resample"))
    options = random_steps(folder, columns)[0]
    # In reproject, a region is the field of the output.
    options = joined(step for step in options if command != "reproject" or "region_frame" not in step)
    source, catalogue = folder.write(columns), write_catalogue(folder, *positions(folder))
    # --reduce applies to the command's own resampling too.
    again = {"reduce": options.get("reduce")} if command in ("reproject", "stamps") else {}
    rules = again.get("reduce") or {}
    if {"mode", "median"} & set(rules.values()) or rules.get("Q_STOKES") != rules.get("U_STOKES"):
        options["reduce"] = again["reduce"] = None
    expected = outcome(folder, command, folder.step(source, **options), catalogue, **again)
    # The precision of the shared areas depends on the size of the pieces in which the input is read. It is a fraction
    # of an input pixel, however little of that pixel an output pixel holds.
    tolerance = {"rtol": 1e-3, "atol": 1e-4} if again else {"rtol": 3e-6}
    assert_same(outcome(folder, command, source, catalogue, **options), expected, **tolerance)


def test_3_a_rule_is_recorded_for_the_next_step(folder):
    ((name, column),) = random_map(folder.random, 8, [folder.pick(list(KINDS))], blanks="none").items()
    rule = folder.pick([each for each in RULES if each != "or" or column.dtype in INTEGERS])
    halfway = model.at_nside(replace(column, rule=rule), 4)
    source = folder.step(folder.step(folder.write({name: column}), nside=4, reduce=rule))
    assert_same(folder.result(source, nside=2), {name: model.at_nside(halfway, 2)})


def test_4_no_step_creates_probability(folder):
    (probability,) = random_map(folder.random, NSIDE, ["PROB"], blanks="none").values()
    probability = replace(probability, values=probability.values / probability.values.sum(), dtype="f8")
    density = Column(probability.values / healpy.nside2pixarea(NSIDE), "sr-1")
    source = folder.write(folder.pick(({"PROB": probability}, {"PROBDENSITY": density})))
    options, (is_kept,) = random_masks(folder, NSIDE)
    if folder.random.random() < 0.3:
        # A credible region is that of the whole map, whatever the masks remove.
        descending = np.sort(probability.values[0])[::-1]
        threshold = descending[np.cumsum(descending).searchsorted(0.7)]
        if np.count_nonzero(descending == threshold) == 1:
            is_kept &= probability.values[0] >= threshold
            source, options = folder.run(hpxtool.convert, source, "fits", credible=70, **options), {}
    inside = probability.values[0, is_kept].sum()
    if folder.random.random() < 0.5:
        source, options = folder.step(source, **options), {}
    if folder.random.random() < 0.5:
        source, options = folder.step(source, nside=folder.pick((1, 2, 8)), **options), {}
    if folder.random.random() < 0.3:
        image = folder.run(
            hpxtool.reproject, source, folder.pick(("fits", "nc")), pixel_size=30, columns="PROB", **options
        )
        found = folder.result(image, hpxtool.reproject, nside=2)
    else:
        found = folder.result(source, nside=folder.pick((1, 2, 4, 8)), columns="PROB", **options)
    assert np.nansum(found["PROB"]) == pytest.approx(inside, rel=1e-9)


def test_5_binning_commutes_with_nside_and_merge(folder):
    random, count = folder.random, 300
    lon, lat = positions(folder, count)
    z = np.ma.masked_array(random.integers(-50, 50, count) / folder.pick((1, 8)), False)
    z[: folder.pick((0, 20, 200))] = np.ma.masked
    rules = random.permutation(["mean", "sum", "min", "max"])[: random.integers(1, 5)].tolist()
    options = {"reduce": [f"z={rule}" for rule in rules], "nside": 4, "partial": random.random() < 0.5}
    parts = [slice(None)] if random.random() < 0.4 else folder.random.permutation(np.split(np.arange(count), 3))
    maps = [
        folder.run(
            hpxtool.bin,
            write_catalogue(folder, lon[part], lat[part], z=z[part]),
            folder.pick(("fits", "nc", "zarr")),
            **options,
        )
        for part in parts
    ]
    source = folder.run(hpxtool.merge, maps, "fits", overlap="sum") if len(maps) > 1 else maps[0]
    source = folder.step(source, nside=2) if random.random() < 0.5 else source
    nside, chosen = folder.pick((1, 2)), folder.pick((None, f"z_{rules[0]}"))
    weight = folder.pick((None, "COUNT"))
    found = folder.result(source, nside=nside, columns=chosen, weight=weight)
    is_in_pixel = healpy.ang2pix(nside, lon, lat, nest=True, lonlat=True) == np.arange(12 * nside**2)[:, None]
    for rule in rules[:1] if chosen else rules:
        expected = model.combine(np.where(is_in_pixel, z.filled(np.nan), np.nan), rule)
        both = np.array([found[f"z_{rule}"][0], expected])
        assert_allclose(*(np.nan_to_num(both) if rule == "sum" else both), atol=1e-9, err_msg=rule)
    assert list(found) == [chosen] if chosen else np.nansum(found["COUNT"]) == count


def test_6_the_order_of_inputs_matters_only_for_first_and_last(folder):
    names = folder.random.choice(list(KINDS), 2, replace=False).tolist()
    maps = [random_map(folder.random, NSIDE, names, blanks="own") for _ in range(3)]
    for column in (each for columns in maps for each in columns.values() if each.dtype in FLOATS):
        column.values[0, folder.random.integers(0, 12 * NSIDE**2, 5)] = np.inf
    rules = {name: folder.pick(("first", "last", "mean", "sum", "min", "max", "or")) for name in names}
    rules = {name: "sum" if rule == "or" and KINDS[name][1] == FLOATS else rule for name, rule in rules.items()}
    paths, nside = [folder.write(columns) for columns in maps], folder.pick((None, 2))
    for order in (folder.random.permutation(3) for _ in range(2)):
        found = folder.result([paths[at] for at in order], hpxtool.merge, overlap=rules, nside=nside)
        expected = {}
        for name, rule in rules.items():
            values = model.combine(np.stack([maps[at][name].values for at in order], axis=-1), rule)
            expected[name] = model.at_nside(replace(maps[0][name], values=values), nside or NSIDE)
        assert_same(found, expected)


def test_6_masks_and_mocs_merge_alike_in_any_order(folder):
    masks = ~model.random_gaps(folder.random, (3, 12 * NSIDE**2))
    paths = [
        folder.write_moc(np.flatnonzero(mask), NSIDE)
        if folder.random.random() < 0.7
        else folder.write({"MASK": Column(mask[None].astype(float), dtype="b1")})
        for mask in masks
    ]
    rule = folder.pick(("mean", "sum", "min", "max", "or"))
    found = folder.result(paths, hpxtool.merge, overlap=rule)["MASK"][0]
    assert_allclose(found, model.combine(masks.T.astype(float), rule), atol=1e-12)


def test_7_two_steps_with_coverage_equal_one(folder):
    names = folder.random.choice([name for name in KINDS if name != "OK"], 2, replace=False).tolist()
    columns = random_map(folder.random, 8, names, planes=folder.pick((1, 2)), blanks="shared")
    expected = {name: model.at_nside(column, 1) for name, column in columns.items()}
    expected["COVERAGE"] = model.at_nside(Column(0 * columns[names[0]].values + 1, rule="fraction"), 1)
    halfway = folder.step(folder.write(columns), nside=folder.pick((2, 4)), coverage=True)
    if folder.random.random() < 0.3:
        found = folder.result(halfway, hpxtool.reproject, projection="healpix", nside=1, method="area")
        assert_same(found, expected, rtol=1e-4)  # the precision of the shared areas
    else:
        assert_same(folder.result(halfway, nside=1, coverage=folder.random.random() < 0.5), expected)


def test_7_weighted_means_equal_the_model_in_one_step_or_two(folder):
    columns = random_map(folder.random, 8, [folder.pick(("TEMP", "LABEL", "FLUX")), "HITS"], blanks="shared")
    name, source = next(iter(columns)), folder.write(columns)
    if folder.random.random() < 0.5:
        source = folder.step(source, nside=4, weight="HITS")
    found = folder.result(source, nside=2, weight="HITS")
    weights = replace(columns["HITS"], rule="sum")
    assert_same(found, {name: model.at_nside(columns[name], 2, weights), "HITS": model.at_nside(weights, 2)})


def test_a_moc_holds_every_pixel_of_which_a_part_is_true(folder):
    planes = folder.random.random((2, 12 * NSIDE**2)) < 0.05
    planes[0, 0] = True
    name, dtype, false = folder.pick((("OK", "b1", 0), ("MASK", "i2", -1), ("MASK", "f4", 0)))
    source = folder.write({name: Column(np.where(planes, 1.0, false), dtype=dtype)})
    nside, options = folder.pick((1, 2, 4)), {"collapse": "element=max"}
    if folder.random.random() < 0.5:
        source, options = folder.step(source, **options), {}
    found = folder.result(folder.run(hpxtool.moc, source, "fits", nside=nside, **options))["MASK"][0]
    assert_array_equal(found, planes.any(axis=0).reshape(12 * nside**2, -1).any(axis=1))
