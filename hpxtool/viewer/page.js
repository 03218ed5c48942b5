// Starting the page, asking the server for views, and keeping the address up to date.
// Text from the map reaches the page through textContent alone, and never reaches Aladin Lite's own elements.

const element = (id) => document.getElementById(id);
const isServed = Boolean(document.body.dataset.run);
const siteUrl = new URL(document.body.dataset.run || ".", location.href).href;
const ADDRESS_MILLISECONDS = 400; // Safari refuses to change the address much more often
const SERVER_CHECK_MILLISECONDS = 2000;
const NO_SERVER = "The server does not answer. It may have been stopped.";

let hips = null; // the HiPS that is drawn, or null once the server has another
let viewQuery = ""; // empty until the user or a link chooses a view, so that a reload shows what the command line chose
let placeQuery = () => "";

function report(reason, label = "Dismiss", action = () => {}) {
  element("reason").textContent = reason;
  element("problem").hidden = false;
  element("dismiss").textContent = label;
  element("dismiss").onclick = () => {
    clearProblem();
    action();
  };
}

function clearProblem() {
  element("problem").hidden = true;
  element("reason").textContent = "";
}

function addressWith(...queries) {
  const query = queries.filter(Boolean).join("&").replaceAll("%3D", "=");
  return location.pathname + (query && `?${query}`);
}

async function request(url) {
  const response = await fetch(url, { cache: "no-cache" }).catch(() => Promise.reject(new Error(NO_SERVER)));
  if (!isServed || response.status !== 410) return response;
  hips = null;
  element("new-map").href = addressWith(placeQuery());
  element("same-view").href = addressWith(viewQuery, placeQuery());
  element("same-view").hidden = !viewQuery;
  element("controls").inert = true;
  element("restarted").hidden = false;
  throw new Error("The server was restarted.");
}

// A tab that is left open asks for nothing by itself, and so would not notice that its server has gone.
async function checkServer() {
  if (document.hidden || !hips) return;
  const hasAnswer = await request(siteUrl).then(() => true, () => !hips);
  if (!hasAnswer && element("problem").hidden) report(NO_SERVER);
  if (hasAnswer && element("reason").textContent === NO_SERVER) clearProblem();
}

async function readView(parameters) {
  if (!isServed) return { query: "", tiles: "" };
  const response = await request(`${siteUrl}view.json?${parameters}`);
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

async function readHips(view) {
  if (location.protocol === "file:") {
    throw new Error("A browser cannot load tiles from a file: address. Run “hpxtool view” on this folder, or put it on a web server.");
  }
  const url = siteUrl + view.tiles;
  const response = await request(`${url}properties`);
  if (!response.ok) throw new Error(`The file “properties” could not be loaded: HTTP status ${response.status}.`);
  const lines = (await response.text()).matchAll(/^(\w+) *= *(.*)$/gm);
  const properties = Object.fromEntries([...lines].map(([, key, value]) => [key, value]));
  return { url, properties, frame: frameOf(properties), valueAt: valueReader(url, properties) };
}

function writeAddress() {
  const address = addressWith(viewQuery, placeQuery());
  if (address !== location.pathname + location.search) history.replaceState(null, "", address);
}

async function start() {
  const [linkedView, linkedPlace] = [new URLSearchParams(), new URLSearchParams()];
  for (const [name, text] of new URLSearchParams(location.search)) {
    (PLACE_PARAMETERS.includes(name) ? linkedPlace : linkedView).append(name, text);
  }
  const faults = [];
  let view;
  try {
    view = await readView(linkedView);
    viewQuery = String(linkedView) && view.query;
  } catch (error) {
    faults.push(error.message);
    view = await readView("");
  }
  hips = await readHips(view);
  describe(hips);
  new ResizeObserver(thinTicks).observe(element("ticks"));

  // The controls come first, since the first view depends on the height that they leave.
  async function show(parameters) {
    const [{ A, aladin }, next] = await Promise.all([started, readView(parameters)]);
    const nextHips = await readHips(next);
    if (nextHips.url !== hips.url) await replaceLayer(A, aladin, nextHips);
    hips = hips && nextHips;
    describe(nextHips);
    viewQuery = next.query;
    writeAddress();
    return next;
  }
  if (view.colours) startControls(view, () => hips, show);
  const started = loadAladin(document.body.dataset.aladin).then(async (A) => ({ A, aladin: await startAladin(A, hips) }));
  const { aladin } = await started;

  startNavigation(aladin, () => hips);
  let firstPlace = String(placeParameters(aladin));
  try {
    goToPlace(aladin, linkedPlace);
  } catch (error) {
    faults.push(error.message);
  }
  placeQuery = () => {
    const place = String(placeParameters(aladin));
    if (place !== firstPlace || viewQuery) firstPlace = null; // from the first change on, the address has the position
    return firstPlace ? "" : place;
  };
  followPointer(aladin, () => hips);
  if (faults.length) report(`This link has a fault, so defaults are shown instead. ${faults.join(" ")}`);
  setInterval(writeAddress, ADDRESS_MILLISECONDS);
  if (isServed) {
    setInterval(checkServer, SERVER_CHECK_MILLISECONDS);
    document.addEventListener("visibilitychange", checkServer);
  }
  element("message").hidden = true;
  window.aladin = aladin; // for the browser's console
}

start().catch((error) => (element("message").textContent = error?.message ?? String(error)));
