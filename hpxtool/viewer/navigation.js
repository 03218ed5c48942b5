// Moving about the sky with the wheel, the keys and the buttons, and the parameters that keep the position in the address.

const PLACE_PARAMETERS = ["lon", "lat", "fov", "shrink", "rotation", "frame", "projection", "grid"];
const NUMBER_RANGES = { lon: [-360, 360], lat: [-90, 90], fov: [1e-9, 360], shrink: [1, 10], rotation: [-360, 360] };
// TAN is not offered, because Aladin Lite fails for good on some wide views in that projection.
const WIDEST_FIELDS = { AIT: 360, MOL: 360, MER: 360, SIN: 180, STG: 240, ZEA: 360 };
const ZOOM_STEP = 1.5;
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const PAN_SHARE = 0.1;

function setFieldOfView(aladin, degrees) {
  const projection = element("projection").value;
  aladin.setFoV(Math.min(degrees, WIDEST_FIELDS[projection]));
  // The oval of the whole sky is twice as wide as it is high, and in a wider window would lose its poles.
  const [width, height] = aladin.getSize();
  if (degrees >= 360 && ["AIT", "MOL"].includes(projection) && width > 2 * height) zoomBy(aladin, (2 * height) / width);
}

function goHome(aladin, { properties, frame }) {
  const centre = (frame.isKnown ? null : properties.hpxtool_centre?.split(" ")) ?? [properties.hips_initial_ra, properties.hips_initial_dec];
  aladin.gotoRaDec(...centre.map((angle) => Number(angle) || 0));
  aladin.view.setRotation(0); // the public method refuses 0
  // Aladin Lite's field of view is the width, and the data must fit the height too.
  const [width, height] = aladin.getSize();
  setFieldOfView(aladin, (Number(properties.hips_initial_fov) || 360) * Math.max(width / height, 1));
}

function zoomBy(aladin, factor) {
  aladin.setZoomFactor(aladin.getZoomFactor() / factor);
}

// Zooms, and then turns the sphere until the position that was at this pixel is there again. The whole sky only shrinks.
function zoomAbout(aladin, pixel, factor) {
  const wanted = factor < 1 && aladin.getFov()[0] >= 360 ? null : positionAt(aladin, ...pixel);
  zoomBy(aladin, factor);
  const present = positionAt(aladin, ...pixel);
  if (!wanted || !present) return;
  const frame = element("frame").value;
  const centre = centreThatMoves(...[aladin.getRaDec(), present, wanted].map((each) => fromIcrs(each, frame)));
  if (centre) return aladin.gotoRaDec(...toIcrs(centre, frame));
  // Near a pole, north must turn too, as it does in a drag.
  const moved = aladin.world2pix(...wanted);
  if (moved) aladin.view.wasm.goFromTo(moved[0], moved[1], ...pixel);
}

function pan(aladin, right, down) {
  const [width, height] = aladin.getSize();
  const step = PAN_SHARE * Math.min(width, height);
  const centre = positionAt(aladin, width / 2 + right * step, height / 2 + down * step);
  if (centre) aladin.gotoRaDec(...centre);
}

function applyDrawing(aladin) {
  aladin.setFrame(ALADIN_FRAMES[element("frame").value]);
  aladin.setProjection(element("projection").value);
  aladin.setCooGrid({ enabled: element("grid").checked });
}

function startNavigation(aladin, shownHips) {
  const actions = {
    ArrowLeft: () => pan(aladin, -1, 0),
    ArrowRight: () => pan(aladin, 1, 0),
    ArrowUp: () => pan(aladin, 0, -1),
    ArrowDown: () => pan(aladin, 0, 1),
    "+": () => zoomBy(aladin, ZOOM_STEP),
    "=": () => zoomBy(aladin, ZOOM_STEP),
    "-": () => zoomBy(aladin, 1 / ZOOM_STEP),
    Home: () => shownHips() && goHome(aladin, shownHips()),
  };
  document.addEventListener("keydown", (event) => {
    const isForControl = event.target.matches("select, input:not([type=checkbox])");
    if (isForControl || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  });
  for (const [id, key] of [["zoom-in", "+"], ["zoom-out", "-"], ["home", "Home"]]) element(id).onclick = actions[key];
  aladin.on("wheelTriggered", (event) => {
    const pixels = event.deltaY * [1, 16, innerHeight][event.deltaMode];
    zoomAbout(aladin, pixelOf(event), Math.exp(-ZOOM_PER_WHEEL_PIXEL * Math.min(Math.max(pixels, -1000), 1000)));
  });

  const { frame } = shownHips();
  Object.assign(element("frame"), { value: frame.key, hidden: !frame.isKnown });
  element("drawing").onchange = () => applyDrawing(aladin);
  element("drawing").hidden = element("zoom").hidden = false;
  goHome(aladin, shownHips());
}

// The longitude and the latitude are in the frame that is drawn.
function placeParameters(aladin) {
  const fov = Math.min(aladin.getFov()[0], 360);
  const frame = element("frame");
  const digits = Math.max(4 - Math.floor(Math.log10(fov)), 3);
  const [lon, lat] = positionTexts(fromIcrs(aladin.getRaDec(), frame.value), digits).map(Number);
  const rotation = Number(aladin.getRotation().toFixed(3));
  const parameters = new URLSearchParams({ lon, lat, fov: Number(fov.toPrecision(6)) });
  // Once the whole sky is in view, zooming out no longer changes the field of view.
  if (aladin.getZoomFactor() > 1.001) parameters.set("shrink", Number(aladin.getZoomFactor().toFixed(5)));
  if (rotation) parameters.set("rotation", rotation);
  if (!frame.hidden) parameters.set("frame", frame.value);
  if (element("projection").value !== "AIT") parameters.set("projection", element("projection").value);
  if (!element("grid").checked) parameters.set("grid", "off");
  return parameters;
}

// Throws an error, and changes nothing, if one of the parameters is bad.
function goToPlace(aladin, parameters) {
  const optionsOf = (id) => (element(id).hidden ? [] : [...element(id).options].map((option) => option.value));
  const choices = { frame: optionsOf("frame"), projection: optionsOf("projection"), grid: ["on", "off"] };
  for (const [name, text] of parameters) {
    const [low, high] = NUMBER_RANGES[name] ?? [];
    if (parameters.getAll(name).length > 1) throw new Error(`The parameter ${name} takes one value, but was given several.`);
    if (name in choices && !choices[name].includes(text)) {
      const rule = choices[name].length ? `must be one of ${choices[name].join(", ")}` : "this map can be drawn only in its own frame";
      throw new Error(`The parameter ${name} is “${text}”, but ${rule}.`);
    }
    if (!(name in choices) && !(text.trim() && low <= Number(text) && Number(text) <= high)) {
      throw new Error(`The parameter ${name} is “${text}”, but must be a number from ${low} to ${high}.`);
    }
  }
  if (parameters.has("lon") !== parameters.has("lat")) throw new Error("A position needs both of the parameters lon and lat.");

  for (const id of ["frame", "projection"]) element(id).value = parameters.get(id) ?? element(id).value;
  element("grid").checked = parameters.get("grid") !== "off";
  applyDrawing(aladin);
  const [lon, lat, fov, shrink, rotation] = Object.keys(NUMBER_RANGES).map((name) => Number(parameters.get(name)));
  if (parameters.has("lon")) aladin.gotoRaDec(...toIcrs([lon, lat], element("frame").value));
  if (fov) setFieldOfView(aladin, fov);
  if (shrink) aladin.setZoomFactor(shrink);
  aladin.view.setRotation(rotation);
}
