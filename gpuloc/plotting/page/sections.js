// A map with its two depth sections, as both the overview and an event's slices use it.

const MARGIN = { left: 56, top: 18, right: 6, bottom: 32, gap: 8 };

/** Return longitude and latitude at a point of the frame. */
function geographicAt(x, y) {
  const { centre_m, reach_m, coefficients } = DATA.graticule;
  const [u, v] = [(x - centre_m[0]) / reach_m, (y - centre_m[1]) / reach_m];
  const terms = [1, u, v, u * u, u * v, v * v];
  return coefficients.map((row) => row.reduce((sum, factor, i) => sum + factor * terms[i], 0));
}

/** Return ticks of longitude (axis 0) or latitude (1), as they fall on a map's middle lines. */
function degreeTicks(map, axis) {
  const ends = axis ? map.up : map.across;
  const [x, y] = [map.across, map.up].map(([from, to]) => (from + to) / 2);
  const angleAt = (at) => (axis ? geographicAt(x, at) : geographicAt(at, y))[axis];
  const [from, to] = ends.map(angleAt);
  const metresPerDegree = (ends[1] - ends[0]) / (to - from);
  return ticks([from, to], axis ? map.height / 45 : map.width / 65).map(([degrees]) => {
    const guess = ends[0] + (degrees - from) * metresPerDegree;
    const wrapped = ((degrees + 540) % 360) - 180;
    return [guess + (degrees - angleAt(guess)) * metresPerDegree, `${rounded(wrapped, 8)}°`];
  });
}

/**
 * Lay out three panels that hold ranges of x, y and depth. The map is true to scale, and so are
 * the sections unless that would cut them or leave them flat. Each panel knows its two `axes`.
 */
function sectionPanels({ pen, width, height }, [across, up, depth], deep) {
  const wide = width - MARGIN.left - MARGIN.right - MARGIN.gap - deep;
  const tall = height - MARGIN.top - MARGIN.bottom - MARGIN.gap - deep;
  const size = ([low, high]) => high - low;
  const about = ([low, high], span) => [(low + high - span) / 2, (low + high + span) / 2];
  const metresPerPixel = Math.max(size(across) / wide, size(up) / tall);
  const [x, y] = [about(across, metresPerPixel * wide), about(up, metresPerPixel * tall)];
  const z = about(depth, clamp(metresPerPixel * deep, size(depth), 3 * size(depth)));
  const [right, below] = [MARGIN.left + wide + MARGIN.gap, MARGIN.top + tall + MARGIN.gap];
  const panel = (axes, box, ...ranges) => Object.assign(new Panel(pen, box, ...ranges), { axes });
  return [
    panel([0, 1], [MARGIN.left, MARGIN.top, wide, tall], x, y),
    panel([0, 2], [MARGIN.left, below, wide, deep], x, [z[1], z[0]]),
    panel([2, 1], [right, MARGIN.top, deep, tall], z, y),
  ];
}

const pixel = (panel, xyz) => [panel.x(xyz[panel.axes[0]]), panel.y(xyz[panel.axes[1]])];

/** Draw the panels' axes round whatever `content(panel)` draws in each. */
function drawSections(panels, content) {
  const [map, front, side] = panels;
  const unit = lengthUnit(Math.max(...[map.across, map.up, side.across].flat().map(Math.abs)));
  const marks = (range, pixels) => ticks(range, pixels / 45, unit.size);
  const [x, y, z] = [marks(map.across, map.width * 0.8), marks(map.up, map.height), marks(side.across, side.width * 1.3)];
  const [east, north] = DATA.graticule ? [0, 1].map((axis) => degreeTicks(map, axis)) : [[], y];
  map.draw(DATA.graticule ? east : x, north, () => content(map));
  front.draw(x, z, () => content(front));
  side.draw(z, north, () => content(side));
  for (const [value, label] of east) write(map.pen, label, map.x(value), map.top - 8);
  map.labelUp(north, DATA.graticule ? "" : `y (${unit.name})`);
  front.labelAcross(x, `${DATA.graticule ? "East" : "x"} (${unit.name})`);
  front.labelUp(z, `Depth (${unit.name})`);
  side.labelAcross(z, "");
}

function drawEllipse(panel, event, colour, lineWidth) {
  if (!event.covariance) return;
  const [i, j] = panel.axes;
  const { major, minor, angle } = ellipse(event.covariance, i, j);
  const points = Array.from({ length: 41 }, (_, step) => {
    const [u, v] = [major * Math.cos((step * Math.PI) / 20), minor * Math.sin((step * Math.PI) / 20)];
    const [di, dj] = [u * Math.cos(angle) - v * Math.sin(angle), u * Math.sin(angle) + v * Math.cos(angle)];
    return [panel.x(event.xyz[i] + di), panel.y(event.xyz[j] + dj)];
  });
  line(panel.pen, points, colour, lineWidth);
}

function drawWells(panel) {
  for (const points of DATA.wells) line(panel.pen, points.map((xyz) => pixel(panel, xyz)), WELL, 2);
}

/** Draw the shots at their known positions, and return their marks. */
function drawShots(panel) {
  const marks = DATA.shots.map((shot) => [...pixel(panel, shot.xyz), shot]).filter(([x, y]) => panel.holds(x, y));
  for (const [x, y] of marks) star(panel.pen, x, y, 8, SHOT, "white");
  return marks;
}

/** Draw the stations, and return their marks. On a map, one that is off it is hollow, on the frame. */
function drawStations(panel, named) {
  const size = clamp(30 / Math.sqrt(SITES.length), 2, 5.5);
  const isMap = !panel.axes.includes(2);
  const [midX, midY] = [panel.left + panel.width / 2, panel.top + panel.height / 2];
  return DATA.stations.flatMap((station) => {
    const [x, y] = pixel(panel, station.xyz);
    if (panel.holds(x, y)) {
      triangle(panel.pen, x, y, size, STATION, "white");
      if (isMap && named) write(panel.pen, station.name.split(".").at(-1), x + 8, y, "left");
      return [[x, y, station]];
    }
    if (!isMap) return [];
    const beyond = Math.max(Math.abs(x - midX) / (panel.width / 2 - 7), Math.abs(y - midY) / (panel.height / 2 - 7));
    const at = [midX + (x - midX) / beyond, midY + (y - midY) / beyond];
    triangle(panel.pen, ...at, size * 0.85, "white", STATION);
    return [[...at, station]];
  });
}
