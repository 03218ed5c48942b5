"""A Zarr store gives its values or an error, on a disk and at a URL, whatever its codecs and zarr's settings."""

import warnings

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, ZstdCodec
from zarr.core.codec_pipeline import BatchedCodecPipeline
from zarr.registry import fully_qualified_name, register_pipeline

import hpxtool
from tests.support import noise

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs are not in|Combining a `sharding_indexed`")

NSIDE = 8
VALUES = noise(NSIDE, "f4")
CELLS = np.arange(len(VALUES), dtype=np.int32)


def shards(*codecs, location="end", checksum=True, endian="little"):
    index = [BytesCodec(endian=endian), *([Crc32cCodec()] if checksum else [])]
    codec = ShardingCodec(
        chunk_shape=(96,), codecs=[BytesCodec(), *codecs], index_codecs=index, index_location=location
    )
    return {"zarr_format": 3, "serializer": codec, "compressors": None}


def version_3(*compressors):
    return {"zarr_format": 3, "compressors": compressors or None}


STORAGE = {
    "2 none": {"compressors": None},
    "2 blosc": {"compressors": numcodecs.Blosc()},
    "2 blosc as a filter": {"compressors": None, "filters": [numcodecs.Blosc()]},
    "2 zstd": {"compressors": numcodecs.Zstd()},
    "2 gzip": {"compressors": numcodecs.GZip()},
    "2 zlib": {"compressors": numcodecs.Zlib()},
    "2 lz4": {"compressors": numcodecs.LZ4()},
    "3 none": version_3(),
    "3 blosc": version_3(BloscCodec()),
    "3 blosc of numcodecs": version_3({"name": "numcodecs.blosc", "configuration": {}}),
    "3 blosc and checksum": version_3(BloscCodec(), Crc32cCodec()),
    "3 zstd": version_3(ZstdCodec()),
    "3 gzip": version_3(GzipCodec()),
    "3 zlib": version_3({"name": "numcodecs.zlib", "configuration": {}}),
    "3 lz4": version_3({"name": "numcodecs.lz4", "configuration": {}}),
    "shards": shards(BloscCodec()),
    "shards, index first": shards(BloscCodec(), location="start"),
    "plain shards, big-endian index first": shards(location="start", endian="big"),
    "plain shards without checksum": shards(checksum=False),
}


def write_store(path, storage, values=VALUES):
    settings = {"zarr_format": 2} | STORAGE[storage]
    version = settings.pop("zarr_format")
    grid = {"grid_name": "healpix", "level": 3, "indexing_scheme": "nested"}
    with warnings.catch_warnings(action="ignore"):
        group = zarr.create_group(path, zarr_format=version)
        for name, data, attributes, fill in (("tas", values, {}, np.nan), ("cell_ids", CELLS, grid, None)):
            dims = {"dimension_names": ["cell_ids"]} if version == 3 else {}
            attributes = attributes | ({} if dims else {"_ARRAY_DIMENSIONS": ["cell_ids"]})
            options = {"fill_value": fill, "attributes": attributes, **dims, **settings}
            group.create_array(name, shape=data.shape, dtype=data.dtype, chunks=(384,), **options)[:] = data
        zarr.consolidate_metadata(path)
    return path


def values_of(source, folder):
    hpxtool.convert(source, folder / "map.npy", overwrite=True)
    return np.load(folder / "map.npy")


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("variable", ["tas", "cell_ids"])
def test_a_chunk_that_is_cut_short_is_refused(site, tmp_path, storage, variable):
    path = write_store(site.folder / "map.zarr", storage)
    (chunk,) = (path / variable).glob("**/1")
    content = chunk.read_bytes()
    for source in (path, site.url(path.name)):
        chunk.write_bytes(content)
        np.testing.assert_array_equal(values_of(source, tmp_path), VALUES)
        # The last of the plain chunks in a shard takes 384 bytes.
        for length in {0, 10, len(content) // 2, max(len(content) - 384, 0), len(content) - 16, len(content) - 1}:
            chunk.write_bytes(content[:length])
            with pytest.raises(hpxtool.InputError, match="may be damaged"):
                values_of(source, tmp_path)


@pytest.mark.parametrize("storage", [name for name in STORAGE if "shards" in name])
def test_a_short_shard_is_refused_when_it_is_read_in_parts(site, tmp_path, monkeypatch, storage):
    monkeypatch.setattr("hpxtool.formats.cf.zarr_reader._MAX_SHARD_BYTES", 0)
    path = write_store(site.folder / "map.zarr", storage)
    shard = path / "tas/c/1"
    content = shard.read_bytes()
    for source in (path, site.url(path.name)):
        shard.write_bytes(content)
        np.testing.assert_array_equal(values_of(source, tmp_path), VALUES)
        for length in (0, 10, len(content) // 2, len(content) - 384, len(content) - 16):
            shard.write_bytes(content[:length])
            with pytest.raises(hpxtool.InputError, match="may be damaged"):
                values_of(source, tmp_path)


@pytest.mark.parametrize("storage", ["2 blosc", "shards", "shards, index first"])
def test_chunks_that_were_never_written_are_blank(site, tmp_path, storage):
    values = np.where(CELLS < 480, np.nan, VALUES)
    path = write_store(site.folder / "map.zarr", storage, values)
    for source in (path, site.url(path.name)):
        np.testing.assert_array_equal(values_of(source, tmp_path), values)


def test_a_refused_part_of_a_shard_is_reported(site, tmp_path, monkeypatch):
    monkeypatch.setattr("hpxtool.formats.cf.zarr_reader._MAX_SHARD_BYTES", 0)
    path = write_store(site.folder / "map.zarr", "shards")
    site.fault = lambda request: 403 if request.headers.get("Range", "bytes=-")[6] != "-" else None
    with pytest.raises(hpxtool.InputError, match="the server answered 403"):
        values_of(site.url(path.name), tmp_path)


def test_a_chunk_that_is_a_broken_link_is_refused(tmp_path):
    chunk = write_store(tmp_path / "map.zarr", "2 blosc") / "tas/1"
    chunk.unlink()
    chunk.symlink_to("elsewhere")
    with pytest.raises(hpxtool.InputError, match="Cannot read tas/1 of"):
        values_of(tmp_path / "map.zarr", tmp_path)


class SynchronousPipeline(BatchedCodecPipeline):
    """Prefers a store's `get_sync`, as the FusedCodecPipeline of later versions of zarr does."""

    async def read(self, batch_info, *arguments, **options):
        class Getter:
            def __init__(self, path):
                self.path = path

            async def get(self, prototype, byte_range=None):
                return self.path.store.get_sync(self.path.path, prototype=prototype, byte_range=byte_range)

        batch = [(Getter(path) if hasattr(path, "store") else path, *rest) for path, *rest in batch_info]
        return await super().read(batch, *arguments, **options)


register_pipeline(SynchronousPipeline)
PIPELINES = [SynchronousPipeline, *filter(None, [getattr(zarr.core.codec_pipeline, "FusedCodecPipeline", None)])]


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.parametrize("storage", ["2 blosc", "3 zstd", "shards, index first"])
def test_a_pipeline_that_reads_synchronously(site, tmp_path, pipeline, storage):
    path = write_store(site.folder / "map.zarr", storage)
    (chunk,) = (path / "tas").glob("**/1")
    with zarr.config.set({"codec_pipeline.path": fully_qualified_name(pipeline)}):
        for source in (path, site.url(path.name)):
            np.testing.assert_array_equal(values_of(source, tmp_path), VALUES)
        chunk.write_bytes(chunk.read_bytes()[:700])
        for source in (path, site.url(path.name)):
            with pytest.raises(hpxtool.InputError, match="may be damaged"):
                values_of(source, tmp_path)
