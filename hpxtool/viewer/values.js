// Reading the value at a position from the FITS tiles of a HiPS.

const CACHED_TILES = 24;

// The facet, and the HEALPix x and y in it.
function pixelAt(nside, lon, lat) {
  const turn = (((lon / 90) % 4) + 4) % 4;
  const z = Math.sin((lat * Math.PI) / 180);
  if (Math.abs(z) <= 2 / 3) {
    const [rising, falling] = [-1, 1].map((sign) => Math.floor(nside * (0.5 + turn + sign * 0.75 * z)));
    const [a, b] = [rising, falling].map((each) => Math.floor(each / nside));
    return [a === b ? a | 4 : a < b ? a : b + 8, falling % nside, nside - 1 - (rising % nside)];
  }
  const fromPole = nside * Math.sqrt(6) * Math.sin(((90 - Math.abs(lat)) * Math.PI) / 360);
  const [east, west] = [turn % 1, 1 - (turn % 1)].map((share) => Math.min(Math.floor(share * fromPole), nside - 1));
  return z > 0 ? [Math.floor(turn), nside - 1 - west, nside - 1 - east] : [Math.floor(turn) + 8, east, west];
}

function nestedIndex(order, facet, x, y) {
  let index = BigInt(facet);
  for (let bit = order - 1; bit >= 0; bit--) index = index * 4n + BigInt(((y >> bit) & 1) * 2 + ((x >> bit) & 1));
  return index;
}

// From one of hpxtool's FITS tiles, a function that gives the value at a place as text, or null for a blank.
function parseTile(buffer) {
  const cards = {};
  let end = 0;
  for (let card = ""; !card.startsWith("END ") && end < buffer.byteLength; end += 80) {
    card = new TextDecoder().decode(buffer.slice(end, end + 80));
    cards[card.slice(0, 8).trim()] = card.slice(10).trim();
  }
  const data = new DataView(buffer, Math.ceil(end / 2880) * 2880);
  const { BITPIX, BSCALE = "1", BZERO = "0", BLANK } = cards;
  const type = { 8: "Uint8", 16: "Int16", 32: "Int32", 64: "BigInt64", "-32": "Float32", "-64": "Float64" }[BITPIX];
  return (place) => {
    const stored = data[`get${type}`]((place * Math.abs(BITPIX)) / 8);
    if (Number.isNaN(stored) || String(stored) === BLANK) return null;
    if (BITPIX > 0 && Number(BSCALE) === 1 && /^-?\d+$/.test(BZERO)) return String(BigInt(stored) + BigInt(BZERO));
    const value = Number(stored) * BSCALE + Number(BZERO);
    const isEnough = (digits) => (type === "Float32" ? Math.fround : Number)(Number(value.toPrecision(digits))) === value;
    return String(Number(value.toPrecision([6, 7, 8, 9, 15].find(isEnough) ?? 17)));
  };
}

// Values come from the deepest FITS tiles at any zoom. Aladin Lite's own are means when zoomed out, and wrong for some types.
function valueReader(hipsUrl, properties) {
  if (!properties.hpxtool_column || !properties.hips_tile_format.includes("fits")) return null;
  const order = Number(properties.hips_order);
  const width = Number(properties.hips_tile_width);
  const tiles = new Map();
  return async (lon, lat) => {
    const [facet, x, y] = pixelAt(width * 2 ** order, lon, lat);
    const index = nestedIndex(order, facet, Math.floor(x / width), Math.floor(y / width));
    if (!tiles.has(index)) {
      const response = await request(`${hipsUrl}Norder${order}/Dir${index - (index % 10000n)}/Npix${index}.fits`);
      if (!response.ok && response.status !== 404) throw new Error();
      tiles.set(index, response.ok ? parseTile(await response.arrayBuffer()) : () => null);
      if (tiles.size > CACHED_TILES) tiles.delete(tiles.keys().next().value);
    }
    const value = tiles.get(index)((width - 1 - (x % width)) * width + (y % width));
    return value === null ? "no data" : `${value} ${properties.hips_bunit ?? ""}`.trim();
  };
}
