// The footer: the name of the map, its colour bar, and the value and the position under the pointer.

function describe({ properties, frame }) {
  const nside = properties.hips_tile_width * 2 ** properties.hips_order;
  const facts = [properties.hpxtool_column, properties.hpxtool_plane, nside && `nside ${nside}`, frame.name];
  document.title = element("title").title = element("title").textContent = properties.obs_title ?? "HiPS";
  element("column").title = element("column").textContent = facts.filter(Boolean).join(" · ");
  if (!properties.hpxtool_colours) return;
  const colours = properties.hpxtool_colours.split(" ");
  const bar = Object.assign(element("bar"), { width: colours.length }).getContext("2d");
  colours.forEach((colour, at) => Object.assign(bar, { fillStyle: `#${colour}` }).fillRect(at, 0, 1, 1));
  element("ticks").replaceChildren();
  for (const [value, place] of (properties.hpxtool_ticks ?? "").split(" ").map((tick) => tick.split("@"))) {
    const label = Object.assign(document.createElement("span"), { textContent: value.replace(/e([+-])0/, "e$1") });
    label.style.left = `${100 * place}%`;
    element("ticks").append(label);
  }
  const scale = properties.hpxtool_scale === "linear" ? "" : `${properties.hpxtool_scale} scale`;
  element("unit").textContent = [properties.hips_bunit, scale].filter(Boolean).join(" · ");
  element("legend").hidden = false;
  thinTicks();
}

function thinTicks() {
  let taken = 0;
  for (const label of element("ticks").children) {
    const { left, right } = label.getBoundingClientRect();
    const fits = left >= taken && right <= innerWidth;
    label.style.visibility = fits ? "visible" : "hidden";
    if (fits) taken = right + 6;
  }
}

// The sky can move under a still pointer in many ways, and Aladin Lite reports only some. So this looks at every frame.
function followPointer(aladin, shownHips) {
  let pointer = null;
  let shown = {};
  let isBusy = false;

  // One tile is asked for at a time, and a value is shown only with the position and the map that it belongs to.
  async function fillValue() {
    const asked = shown;
    if (isBusy || !asked.icrs || !asked.hips.valueAt) return;
    isBusy = true;
    const text = await asked.hips.valueAt(...fromIcrs(asked.icrs, asked.hips.frame.key)).catch(() => "not available");
    isBusy = false;
    if (asked === shown) element("value").textContent = text;
    else fillValue();
  }

  function update() {
    const [hips, frame] = [shownHips(), element("frame").value];
    const icrs = hips && pointer && positionAt(aladin, ...pixelOf(pointer));
    if (hips === shown.hips && frame === shown.frame && String(icrs) === String(shown.icrs)) return;
    shown = { hips, frame, icrs };
    element("value").textContent = icrs && hips.valueAt ? "…" : "";
    element("position").textContent = icrs ? positionLabel(hips, frame, icrs) : "";
    fillValue();
  }

  function follow(event) {
    pointer = event;
    update();
  }

  for (const kind of ["pointermove", "pointerdown", "wheel"]) element("sky").addEventListener(kind, follow, { capture: true, passive: true });
  element("sky").addEventListener("mouseleave", () => follow(null));
  (function everyFrame() {
    requestAnimationFrame(everyFrame);
    update();
  })();
}

function positionLabel({ properties, frame: own }, frame, icrs) {
  const digits = Math.max(Math.ceil(Math.log10((properties.hips_tile_width ?? 512) * 2 ** properties.hips_order)) - 1, 3);
  const axes = !own.isKnown ? own.axes : frame === "galactic" ? ["l", "b"] : ["RA", "Dec"];
  return positionTexts(fromIcrs(icrs, frame), digits).map((angle, at) => `${axes[at]} ${angle}°`).join("  ");
}
