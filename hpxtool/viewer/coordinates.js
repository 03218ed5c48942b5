// Positions on the sphere. A position is a longitude and a latitude in degrees.

const ICRS_TO_GALACTIC = [
  [-0.0548755604162154, -0.873437090234885, -0.4838350155487132],
  [0.4941094278755837, -0.4448296299600112, 0.746982244497219],
  [-0.8676661490190047, -0.1980763734312015, 0.4559837761750669],
];
const DEGREE = Math.PI / 180;

// Aladin Lite knows two frames. Any other is drawn in its own coordinates, as if they were ICRS, and named here.
function frameOf(properties) {
  const name = properties.hpxtool_frame ?? properties.hips_body ?? properties.hips_frame ?? "equatorial";
  if (/^g(alactic)?$/i.test(name)) return { name: "Galactic", axes: ["l", "b"], key: "galactic", isKnown: true };
  if (/^(c|equatorial|icrs|j2000)$/i.test(name)) return { name: "ICRS", axes: ["RA", "Dec"], key: "icrs", isKnown: true };
  return { name, axes: name.startsWith("FK") ? ["RA", "Dec"] : ["lon", "lat"], key: "icrs", isKnown: false };
}

function vectorOf([lon, lat]) {
  return [Math.cos(lat * DEGREE) * Math.cos(lon * DEGREE), Math.cos(lat * DEGREE) * Math.sin(lon * DEGREE), Math.sin(lat * DEGREE)];
}

function positionOf([x, y, z]) {
  return [(Math.atan2(-y, -x) + Math.PI) / DEGREE, Math.atan2(z, Math.hypot(x, y)) / DEGREE];
}

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

// Aladin Lite takes and gives ICRS, whichever frame it draws. `frame` is a value of the frame menu.
function fromIcrs(position, frame) {
  return frame === "galactic" ? positionOf(ICRS_TO_GALACTIC.map((row) => dot(row, vectorOf(position)))) : position;
}

function toIcrs(position, frame) {
  const columns = [0, 1, 2].map((at) => ICRS_TO_GALACTIC.map((row) => row[at]));
  return frame === "galactic" ? positionOf(columns.map((column) => dot(column, vectorOf(position)))) : position;
}

// The centre at which a view has `wanted` where it now has `present`, with north in the same direction. Near a pole there may be none.
function centreThatMoves(centre, present, wanted) {
  const [lon, lat] = centre;
  const axes = [centre, [lon + 90, 0], [lon, lat + 90]].map(vectorOf);
  const [ahead, east, north] = axes.map((axis) => dot(axis, vectorOf(present)));
  // The new latitude solves ahead * sin(latitude) + north * cos(latitude) = sin(the latitude of wanted).
  const angle = Math.asin(Math.sin(wanted[1] * DEGREE) / Math.hypot(ahead, north));
  const solutions = [angle, Math.PI - angle].map((each) => (((each - Math.atan2(north, ahead)) / DEGREE + 540) % 360) - 180);
  const [newLat] = solutions.filter((each) => Math.abs(each) <= 90).sort((a, b) => Math.abs(a - lat) - Math.abs(b - lat));
  if (newLat === undefined) return null;
  const offset = Math.atan2(east, ahead * Math.cos(newLat * DEGREE) - north * Math.sin(newLat * DEGREE));
  return [(wanted[0] - offset / DEGREE + 360) % 360, newLat];
}

// Rounding comes first, so that neither 360.000 nor -0.000 is written.
function positionTexts(position, digits) {
  const [lon, lat] = position.map((angle) => Number(angle.toFixed(digits)));
  return [(lon % 360).toFixed(digits), (lat + 0).toFixed(digits)];
}
