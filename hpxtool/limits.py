"""The limits that a user can meet, each with its reason.

Going beyond most of these gives an error. A constant that only tunes speed or memory stays beside its code.
This module imports nothing, so that `--help` can use it.
"""

# Sizes and resolution

DEFAULT_MAX_SIZE = 64 * 1024**3
"""The default of `--max-size`, in bytes. A small partial map can describe a full sky that would fill any disk."""

MAX_LEVEL = 29
"""The deepest HEALPix level whose pixel numbers fit in a signed 64-bit integer."""

MAX_NSIDE = 1 << MAX_LEVEL
"""The nside of that level."""

MAX_RESAMPLE_NSIDE = 16384
"""The largest nside that `resample` takes, because it visits the whole sky even for a partial map."""

MAX_SORTED_SIDE = 4096
"""The largest ratio of nsides for a mode or a median, since all values in an output pixel are sorted in memory."""

MIN_PIXEL_SIZE = 1e-9
"""The smallest `--pixel-size`, in degrees: a hundredth of a pixel at MAX_NSIDE."""

MAX_REGION_PIXELS = 1 << 27
"""The most pixels in the HPX_REG region of a gamma-ray map, whose pixel numbers are all held in memory."""

MAX_VISITED_PIXELS = 1 << 38
"""The most pixels of a map that are read one by one, which would take hours. A full sky of nside 131072 has fewer."""

# Masks and regions

MAX_EDGE_SQUARES = 1 << 21
"""The most squares of 8 by 8 pixels in which the edge of a region is followed through a MOC or a multi-order map."""

MAX_ROTATED_TESTS = 1 << 27
"""The most cells that are tested to bring a mask into another frame as a MOC. They take about half a minute."""

MAX_SHAPE_EDGE_CELLS = 1 << 27
"""The most cells along the edges of the shapes in a region file or `moc --radius`. Such a MOC takes a gigabyte."""

# Columns, planes and axes

MAX_COLUMNS = 9999
"""The most values per pixel in a FITS map. Keywords such as HPXT9999 have room for four digits."""

MAX_IMAGE_PLANES = 12 * MAX_COLUMNS
"""The most planes in one FITS image: twelve faces for each of MAX_COLUMNS."""

MAX_ARRAY_PLANES = 100_000
"""The most planes of a .npy, netCDF or Zarr input that are read at once. Each takes about a kilobyte as a column."""

MANY_PLANES = 2000
"""Above this number of planes, `info` lists only the first, and an array output is computed a batch at a time."""

CHUNK_COPIES = 3
"""How many times a netCDF or Zarr chunk must fit in memory: as it is stored, decompressed, and converted."""

MAX_INPUT_AXES = 32
"""The most axes of a FITS image that is read, which is also the most that numpy 1 allows in an array."""

MAX_FITS_AXES = 999
"""The most axes of a FITS image that is written. NAXISn has room for three digits."""

MAX_TABLE_COLUMNS = 999
"""The most columns of a FITS table. TTYPEn has room for three digits."""

MAX_PRESERVED_KEYWORDS = 9999
"""The most header keywords of a map that an image preserves under numbered keywords, which have four digits."""

# Guards against damaged files, which could otherwise exhaust memory

MAX_HEADER_BYTES = 8 << 20
"""The largest FITS header. Without a limit, a header that lacks its END card would be read to the end of the file."""

MAX_COMPRESSED_TILE_BYTES = 2 << 30
"""The largest tile of a compressed FITS image, since a tile is decompressed whole."""

MAX_LINE_LENGTH = 1024**2
"""The longest row of a text catalogue, in bytes. An unclosed quote would otherwise swallow the rest of the file."""

# Maps and stamps from catalogues
MAX_FULL_SKY_BIN_NSIDE = 2048
"""The highest nside at which `bin` writes every pixel by default. COUNT then takes 400 MB."""

MAX_STAMP_SIZE = 2048
"""The largest side of a stamp, which is computed in one piece."""

# URLs

DEFAULT_TIMEOUT_SECONDS = 20
"""How long a server may be silent. A request is not made again after twice this time. HPXTOOL_TIMEOUT changes it."""

MAX_ATTEMPTS = 5
"""The most times that a request is made, if the connection breaks or the server answers 429 or 5xx."""

MIN_BYTES_PER_SECOND = 1024
"""The lowest rate of a transfer, so that a server that sends a byte now and then does not hold a command for ever."""

# HiPS

MAX_HIPS_TILE_WIDTH = 2048
"""The widest tile that is written, since viewers load each tile whole."""

MAX_INPUT_HIPS_TILE_WIDTH = 8192
"""The widest tile that is read, since a tile is held in memory whole."""

# Plots and geometry

MAX_CONTOURS = 6
"""The most `--contours` percentages that a plot can tell apart."""

MAX_OUTLINE_SIDES = 1 << 19
"""The most sides of pixels in one `--outline`, at the resolution of the picture. So many would hide the map."""

MAX_H = 1_000_000
"""The most facets around each pole of the HEALPix projection. It is far above any use, and catches a mistyped H."""

MAX_POINTS_PER_EDGE = 1_000_000
"""The most points along each edge of a cell's outline. It is far above any use, and catches a mistyped number."""
