// Loading Aladin Lite, and making it draw a HiPS.

const ALADIN_FRAMES = { galactic: "galactic", icrs: "ICRSd", "icrs-hours": "ICRS" };

// The publisher's copy is a classic script, which defines A. That of npm is a module.
async function loadAladin(address) {
  const url = new URL(address, location.href);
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

// Returns Aladin Lite's layer for a HiPS, and a promise that is kept once the layer has replaced the last one.
function layerOf(A, { url, properties }) {
  const formats = (properties.hips_tile_format ?? "jpeg").toLowerCase().split(" ");
  const imgFormat = ["png", "webp", "jpeg", "fits"].find((each) => formats.includes(each));
  let layer;
  const added = new Promise((successCallback, errorCallback) => {
    layer = A.HiPS(url.slice(0, -1), { name: "map", imgFormat, successCallback, errorCallback });
  });
  return { layer, added, isFits: imgFormat === "fits" };
}

// Aladin Lite's own buttons are left out, since they have no names, and some cannot be reached by the keyboard.
async function startAladin(A, hips) {
  const { layer, added, isFits } = layerOf(A, hips);
  if (isFits) holdAllskyUntilATile();
  const aladin = A.aladin("#sky", {
    survey: layer, hipsList: [], log: false, projection: "AIT", cooFrame: ALADIN_FRAMES[hips.frame.key], backgroundColor: "rgb(84, 88, 96)",
    gridOptions: { enabled: true, color: gridColour(hips.properties), opacity: 0.6, labelSize: 13, thickness: 1 },
    showFrame: false, showCooLocation: false, showLayersControl: false, showFullscreenControl: false, showProjectionControl: false,
    showZoomControl: false, showReticle: false, showStatusBar: false,
  });
  if (isFits) {
    aladin.addColormap("bar", hips.properties.hpxtool_colours.split(" ").map((colour) => `#${colour}`));
    layer.setColormap("bar");
  }
  const sky = element("sky");
  // The menu of the right button, or of a long touch, would send positions and the map's address to outside services.
  aladin.contextMenu = null;
  // A drag with the right button would change the colours, and a dropped file the picture. Either leaves the footer untrue.
  sky.addEventListener("mousedown", (event) => event.button === 2 && event.stopPropagation(), true);
  sky.ondrop = (event) => event.preventDefault();
  sky.querySelector(".aladin-logo-container a")?.setAttribute("aria-label", "Aladin Lite, on the web site of CDS");
  outlineLabels(sky.querySelector(".aladin-catalogCanvas").getContext("2d"));
  await added;
  return aladin;
}

async function replaceLayer(A, aladin, hips) {
  const { layer, added } = layerOf(A, hips);
  aladin.setBaseImageLayer(layer);
  await added;
  aladin.setCooGrid({ color: gridColour(hips.properties) });
}

// Aladin Lite writes the labels of the grid in the colour of its lines. White with a black outline is readable on any colour.
function outlineLabels(context) {
  const plainText = context.fillText.bind(context);
  context.fillText = (text, ...place) => {
    const label = [text.replace(/\.0+°$/, "°"), ...place];
    context.save();
    Object.assign(context, { globalAlpha: 1, fillStyle: "#fff", strokeStyle: "#000", lineWidth: 3, lineJoin: "round" });
    context.strokeText(...label);
    plainText(...label);
    context.restore();
  };
}

// A wheel event has only whole pixels, and in a view of the whole sky a fraction of a pixel is many pixels of the map.
let lastMove = null;
document.addEventListener("pointermove", (event) => (lastMove = event), true);

function pixelOf(event) {
  const isRounded = event.type === "wheel" && ["clientX", "clientY"].every((axis) => Math.abs(lastMove?.[axis] - event[axis]) < 1);
  const { clientX, clientY } = isRounded ? lastMove : event;
  const box = element("sky").getBoundingClientRect();
  return [clientX - box.left, clientY - box.top];
}

// The ICRS position at a pixel, or null off the sky.
function positionAt(aladin, x, y) {
  try {
    const position = aladin.pix2world(x, y, "ICRS");
    return position.every(Number.isFinite) ? position : null;
  } catch {
    return null;
  }
}
