
// Text from the map reaches the page through textContent alone, and never reaches Aladin Lite.
const element = (id) => document.getElementById(id);
const hipsUrl = new URL(".", location.href).href;
const CACHED_TILES = 24;
const ICRS_TO_GALACTIC = [
  [-0.0548755604162154, -0.873437090234885, -0.4838350155487132],
  [0.4941094278755837, -0.4448296299600112, 0.746982244497219],
  [-0.8676661490190047, -0.1980763734312015, 0.4559837761750669],
];

async function readProperties() {
  if (location.protocol === "file:") {
    throw new Error("A browser cannot load tiles from a file: address. Run “hpxtool view” on this folder, or put it on a web server.");
  }
  const response = await fetch(`${hipsUrl}properties`, { cache: "no-cache" });
  if (!response.ok) throw new Error(`The file “properties” could not be loaded: HTTP status ${response.status}.`);
  const lines = (await response.text()).matchAll(/^(\w+) *= *(.*)$/gm);
  return Object.fromEntries([...lines].map(([, key, value]) => [key, value]));
}

// The publisher's copy is a classic script, which defines A. That of npm is a module.
async function loadAladin(address) {
  const url = new URL(address, hipsUrl);
  let A;
  try {
    if (url.origin === location.origin) {
      A = (await import(url)).default;
    } else {
      await new Promise((onload, onerror) => {
        document.head.append(Object.assign(document.createElement("script"), { src: url, onload, onerror }));
      });
    }
    A ??= window.A;
    if (!A?.aladin) throw new Error();
  } catch {
    throw new Error(
      `Aladin Lite could not be loaded from ${url}. Without a way to its publisher, get dist/aladin.js ` +
        "from the npm package aladin-lite, and run “hpxtool view --aladin FILE”.",
    );
  }
  await A.init;
  return A;
}

// Aladin Lite knows two frames. Any other is drawn in its own coordinates, as if they were ICRS, and named here.
function frameOf(properties) {
  const name = properties.hpxtool_frame ?? properties.hips_body ?? properties.hips_frame ?? "equatorial";
  if (/^g(alactic)?$/i.test(name)) return { name: "Galactic", axes: ["l", "b"], system: "galactic", isKnown: true };
  if (/^(c|equatorial|icrs|j2000)$/i.test(name)) return { name: "ICRS", axes: ["RA", "Dec"], system: "ICRSd", isKnown: true };
  return { name, axes: name.startsWith("FK") ? ["RA", "Dec"] : ["lon", "lat"], system: "ICRSd", isKnown: false };
}

function describe(properties, frame) {
  const nside = properties.hips_tile_width * 2 ** properties.hips_order;
  const facts = [properties.hpxtool_column, properties.hpxtool_plane, nside && `nside ${nside}`, frame.name];
  document.title = element("title").textContent = properties.obs_title ?? "HiPS";
  element("column").title = element("column").textContent = facts.filter(Boolean).join(" · ");
  if (!properties.hpxtool_colours) return;
  const colours = properties.hpxtool_colours.split(" ");
  const bar = Object.assign(element("bar"), { width: colours.length }).getContext("2d");
  colours.forEach((colour, at) => Object.assign(bar, { fillStyle: `#${colour}` }).fillRect(at, 0, 1, 1));
  for (const [value, place] of properties.hpxtool_ticks.split(" ").map((tick) => tick.split("@"))) {
    const label = Object.assign(document.createElement("span"), { textContent: value.replace(/e([+-])0/, "e$1") });
    label.style.left = `${100 * place}%`;
    element("ticks").append(label);
  }
  const scale = properties.hpxtool_scale === "linear" ? "" : `${properties.hpxtool_scale} scale`;
  element("unit").textContent = [properties.hips_bunit, scale].filter(Boolean).join(" · ");
  element("legend").hidden = false;
  new ResizeObserver(thinTicks).observe(element("ticks"));
}

function thinTicks() {
  let taken = -Infinity;
  for (const label of element("ticks").children) {
    const { left, right } = label.getBoundingClientRect();
    label.style.visibility = left > taken ? "visible" : "hidden";
    if (left > taken) taken = right + 6;
  }
}

// Most of a sky has the colours of the bar's lower half.
function gridColour(properties) {
  const greens = (properties.hpxtool_colours ?? "000000").split(" ", 128).map((colour) => parseInt(colour.slice(2, 4), 16));
  return greens.reduce((sum, green) => sum + green) / greens.length > 150 ? "rgb(40, 40, 40)" : "rgb(235, 235, 235)";
}

// Aladin Lite learns the scale of FITS values from a tile alone, and asks for none while Allsky.fits fills the view.
// If that came first, the whole sky would have one colour.
function holdAllskyUntilATile() {
  const plainFetch = window.fetch.bind(window);
  let release;
  const hasTile = new Promise((resolve) => (release = resolve));
  window.fetch = (request, ...options) => {
    const url = String(request.url ?? request);
    if (url.endsWith("/Allsky.fits")) return hasTile.then(() => plainFetch(request, ...options));
    return /\/Npix\d+\.fits$/.test(url) ? plainFetch(request, ...options).finally(release) : plainFetch(request, ...options);
  };
}

function draw(A, properties, frame) {
  const formats = (properties.hips_tile_format ?? "jpeg").toLowerCase().split(" ");
  const imgFormat = ["png", "webp", "jpeg", "fits"].find((each) => formats.includes(each));
  if (imgFormat === "fits") holdAllskyUntilATile();
  const survey = A.HiPS(hipsUrl.slice(0, -1), { name: "map", imgFormat, errorCallback: fail });
  const aladin = A.aladin("#sky", {
    survey, hipsList: [], log: false, projection: "AIT", cooFrame: frame.system, backgroundColor: "rgb(84, 88, 96)",
    gridOptions: { enabled: true, color: gridColour(properties), opacity: 0.6, labelSize: 13, thickness: 1 },
    showFrame: frame.isKnown, showCooLocation: false, showLayersControl: false, showFullscreenControl: false,
    showCooGridControl: true, showReticle: false, showStatusBar: false,
  });
  if (imgFormat === "fits") {
    aladin.addColormap("bar", properties.hpxtool_colours.split(" ").map((colour) => `#${colour}`));
    survey.setColormap("bar");
  }
  const centre = (frame.isKnown ? null : properties.hpxtool_centre?.split(" ")) ?? [properties.hips_initial_ra, properties.hips_initial_dec];
  aladin.gotoRaDec(...centre.map((angle) => Number(angle) || 0));
  // Aladin Lite's field of view is the width, and the data must fit the height too.
  const [width, height] = aladin.getSize();
  aladin.setFoV(Math.min((Number(properties.hips_initial_fov) || 360) * Math.max(width / height, 1), 360));
  // A drag with the right button would change the colours, and leave the bar untrue.
  element("sky").addEventListener("mousedown", (event) => event.button === 2 && event.stopPropagation(), true);
  return aladin;
}

// Aladin Lite gives ICRS whichever frame is asked for.
function toGalactic(...degrees) {
  const [ra, dec] = degrees.map((angle) => (angle * Math.PI) / 180);
  const vector = [Math.cos(dec) * Math.cos(ra), Math.cos(dec) * Math.sin(ra), Math.sin(dec)];
  const [x, y, z] = ICRS_TO_GALACTIC.map((row) => row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2]);
  return [Math.atan2(-y, -x) + Math.PI, Math.atan2(z, Math.hypot(x, y))].map((angle) => (angle * 180) / Math.PI);
}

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
function valueReader(properties) {
  const order = Number(properties.hips_order);
  const width = Number(properties.hips_tile_width);
  const tiles = new Map();
  return async (lon, lat) => {
    const [facet, x, y] = pixelAt(width * 2 ** order, lon, lat);
    const index = nestedIndex(order, facet, Math.floor(x / width), Math.floor(y / width));
    if (!tiles.has(index)) {
      const response = await fetch(`${hipsUrl}Norder${order}/Dir${index - (index % 10000n)}/Npix${index}.fits`);
      if (!response.ok && response.status !== 404) throw new Error();
      tiles.set(index, response.ok ? parseTile(await response.arrayBuffer()) : () => null);
      if (tiles.size > CACHED_TILES) tiles.delete(tiles.keys().next().value);
    }
    const value = tiles.get(index)((width - 1 - (x % width)) * width + (y % width));
    return value === null ? "no data" : `${value} ${properties.hips_bunit ?? ""}`.trim();
  };
}

function followPointer(aladin, properties, frame) {
  const hasValues = properties.hpxtool_column && properties.hips_tile_format.includes("fits");
  const valueAt = hasValues ? valueReader(properties) : async () => "";
  const digits = Math.max(Math.ceil(Math.log10((properties.hips_tile_width ?? 512) * 2 ** properties.hips_order)) - 1, 3);
  let wanted = null;
  let isBusy = false;

  // One tile is asked for at a time, and a value is shown only with the position that it belongs to.
  async function show(position) {
    wanted = position;
    element("position").textContent = position?.map((angle, at) => `${frame.axes[at]} ${angle.toFixed(digits)}°`).join("  ") ?? "";
    element("value").textContent = position && hasValues ? "…" : "";
    if (isBusy || !position) return;
    isBusy = true;
    const text = await valueAt(...position).catch(() => "not available");
    isBusy = false;
    if (wanted === position) element("value").textContent = text;
    else show(wanted);
  }

  function positionOf(event) {
    const box = element("sky").getBoundingClientRect();
    try {
      const position = aladin.pix2world(event.clientX - box.left, event.clientY - box.top, "ICRS");
      if (!position.every(Number.isFinite)) return null;
      return frame.system === "galactic" ? toGalactic(...position) : position;
    } catch {
      return null; // off the sky
    }
  }

  for (const kind of ["pointermove", "pointerdown"]) element("sky").addEventListener(kind, (event) => show(positionOf(event)), true);
  element("sky").addEventListener("mouseleave", () => show(null));
}

function fail(error) {
  Object.assign(element("message"), { textContent: error?.message ?? String(error), hidden: false });
}

try {
  const properties = await readProperties();
  const frame = frameOf(properties);
  describe(properties, frame);
  const aladin = draw(await loadAladin(document.body.dataset.aladin), properties, frame);
  followPointer(aladin, properties, frame);
  element("message").hidden = true;
  window.aladin = aladin; // for the browser's console
} catch (error) {
  fail(error);
}
