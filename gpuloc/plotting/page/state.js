// The events, their columns, and which of them are shown and chosen.

const EVENTS = DATA.events.map((event, row) => Object.assign(event, { row }));
const LOCATED = EVENTS.filter((event) => event.xyz);
const SITES = DATA.stations.map((station) => station.xyz);
const MAGNITUDES = extent(EVENTS.map((event) => event.magnitude));
const MAGNITUDE_NAME = EVENTS.find((event) => event.magnitude != null)?.kind || "Magnitude";

/** Return the ranges of x, y and depth that hold some points. */
const bounds = (points) => [0, 1, 2].map((axis) => extent(points.map((point) => point[axis])));
const sizeOf = (points) => Math.max(0, ...bounds(points).map(([low, high]) => high - low));

const HYPOCENTRES = LOCATED.map((event) => event.xyz);
const SIZE_M = sizeOf([...SITES, ...HYPOCENTRES]);
const UNIT = lengthUnit(DATA.geographic ? 1e4 : SIZE_M || 1e4);

/** Return the semi-axes of the 95% region in a plane, and the angle of the longer one. */
function ellipse(covariance, i, j) {
  const [a, b, c] = [covariance[i][i], covariance[i][j], covariance[j][j]];
  const reach = Math.hypot((a - c) / 2, b);
  const [major, minor] = [reach, -reach].map((r) => Math.sqrt(5.991 * Math.max(0, (a + c) / 2 + r)));
  return { major, minor, angle: Math.atan2(2 * b, a - c) / 2 };
}

const horizontalError = (event) => event.covariance && ellipse(event.covariance, 0, 1).major;
const depthError = (event) => event.covariance && 1.96 * Math.sqrt(event.covariance[2][2]);

function eventColumns() {
  const decimals = (sizeOf(HYPOCENTRES) || SIZE_M) / UNIT.size < 5 ? 3 : 2;
  const length = (key, title, metres) => ({
    key,
    title: `${title} (${UNIT.name})`,
    value: (event) => (metres(event) == null ? null : metres(event) / UNIT.size),
    text: (value) => fixed(value, decimals),
  });
  const angle = (key, title) => ({ key, title, value: (e) => e[key], text: (v) => fixed(v, 5) });
  const all = [
    { key: "id", title: "Event", value: (event) => event.id },
    {
      key: "time",
      title: "Time (UTC)",
      value: (event) => event.time,
      text: (time) => time.slice(0, UNIT.name === "mm" ? -1 : 23).replace("T", " "),
    },
    { key: "magnitude", title: MAGNITUDE_NAME, value: (e) => e.magnitude, text: (v) => fixed(v, 2) },
    ...(DATA.geographic
      ? [angle("latitude", "Latitude"), angle("longitude", "Longitude")]
      : ["x", "y"].map((name, axis) => length(name, name, (event) => event.xyz?.[axis]))),
    length("depth", "Depth", (event) => event.xyz?.[2]),
    { key: "flags", title: "Flags", value: (e) => (e.xyz ? e.flags : "failed") || null },
    length("error", "± Map", horizontalError),
    length("depth_error", "± Depth", depthError),
    ...DATA.measures.map((key, index) => ({ key, title: key, value: (e) => e.measures[index] })),
    { key: "reason", title: "Reason", value: (event) => event.reason || null },
  ];
  return all.filter((column, index) => index < 2 || EVENTS.some((e) => column.value(e) != null));
}

const COLUMNS = eventColumns();
const COMPARISONS = {
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  "=": (a, b) => a === b,
  ">=": (a, b) => a >= b,
  ">": (a, b) => a > b,
};

/** Return the test that one word of the filter stands for; throw if it names no column. */
function wordTest(word) {
  const [, name, sign, wanted] = word.match(/^(\w+)(<=|>=|<|>|=)(.*)$/) ?? [];
  if (!sign) {
    const [negated, part] = /^-./.test(word) ? [true, word.slice(1)] : [false, word];
    const words = (e) => [e.id, e.time, e.flags, e.reason, e.xyz ? "" : "failed"].join(" ").toLowerCase();
    return (event) => words(event).includes(part) !== negated;
  }
  const column = COLUMNS.find((c) => c.key === name) ?? COLUMNS.find((c) => c.key.startsWith(name));
  if (!column) throw new RangeError(`No column “${name}”`);
  return (event) => {
    const value = column.value(event);
    if (!wanted || value == null) return !wanted;
    const isText = typeof value === "string";
    return COMPARISONS[sign](isText ? value.toLowerCase() : value, isText ? wanted : Number(wanted));
  };
}

const state = {
  tests: [],
  /** The seconds chosen on the time line, or null for all. */
  span: null,
  shown: EVENTS,
  chosen: null,
  colour: "time",
};
const listeners = [];

/** Change the state, and tell every part of the page what changed. */
function update(change) {
  Object.assign(state, change);
  if ("tests" in change || "span" in change) {
    const [from, to] = state.span ?? [-Infinity, Infinity];
    const passes = (event) => event.t >= from && event.t <= to && state.tests.every((test) => test(event));
    change.shown = state.shown = EVENTS.filter(passes);
  }
  for (const listener of listeners) listener(change);
}

const EVENT_RAMP = ramp(["#440154", "#3b528b", "#21918c", "#4fbf68", "#b5d22a"]);
const COLOURINGS = {
  time: { title: "Time (UTC)", value: (event) => event.t },
  depth: { title: `Depth (${UNIT.name})`, value: (event) => event.xyz?.[2] / UNIT.size },
  magnitude: { title: MAGNITUDE_NAME, value: (event) => event.magnitude },
};

/** Return the range that the colours cover, and a function that draws an event's dot. */
function eventStyle() {
  const { value } = COLOURINGS[state.colour];
  const [low, high] = extent(state.shown.map(value));
  const shades = Array.from({ length: 64 }, (_, i) => `rgba(${EVENT_RAMP(i / 63)},0.85)`);
  const colour = (event) =>
    Number.isFinite(value(event)) ? shades[Math.round((63 * (value(event) - low)) / (high - low || 1))] : GREY;
  const base = clamp(9 / state.shown.length ** 0.22, 1.3, 4.5);
  const perUnit = 1.2 / Math.max(2, MAGNITUDES[1] - MAGNITUDES[0]);
  const radius = ({ magnitude }) => base * (magnitude == null ? 0.9 : 0.8 + perUnit * (magnitude - MAGNITUDES[0]));
  return {
    range: [low, high],
    colour,
    draw: (pen, x, y, event) => dot(pen, x, y, radius(event), colour(event), base > 2 && "white", 0.6),
    ring: (pen, x, y, event) => dot(pen, x, y, radius(event) + 3, null, CHOSEN, 2.5),
  };
}

function eventTip(event) {
  const size = event.magnitude != null ? `${MAGNITUDE_NAME} ${fixed(event.magnitude, 2)}, ` : "";
  return `${event.id}\n${event.xyz ? `${size}depth ${lengthText(event.xyz[2])}` : event.reason}`;
}
