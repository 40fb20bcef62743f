// The chosen event: its slices, traces, picks, station magnitudes and mechanism.

const IMAGE_RAMP = ramp(["#f7f9f4", "#dcefd9", "#a3d8c5", "#55b0c2", "#2673ad", "#1c2f6b"]);
const PLANE_OF = { "0,1": 0, "0,2": 1, "2,1": 2 };

/** Return the rows of some columns. One that is a text holds packed numbers, with NaN for none. */
function rowsOf(columns) {
  const numbers = (text) => Array.from(new Float64Array(bytes(text).buffer), (v) => (Number.isFinite(v) ? v : null));
  const lists = columns.map((column) => (typeof column === "string" ? numbers(column) : column));
  return lists[0].map((_, row) => lists.map((list) => list[row]));
}

/** Return an event's detail and view, which come at the end of the file. */
async function loadEvent({ row }) {
  if (document.readyState === "loading") {
    await new Promise((resolve) => document.addEventListener("DOMContentLoaded", resolve));
  }
  const { picks, magnitudes, mechanism } = JSON.parse($(`detail-${row}`).textContent);
  const [detail, packed] = [{ picks: rowsOf(picks), magnitudes: rowsOf(magnitudes), mechanism }, $(`view-${row}`)];
  if (!packed) return { detail, view: null };
  const unzipped = new Blob([bytes(packed.textContent)]).stream().pipeThrough(new DecompressionStream("gzip"));
  return { detail, view: await new Response(unzipped).json() };
}

/** Return a canvas of `width` × `height` pixels, coloured by `rgbaAt(column, row)`. */
function raster(width, height, rgbaAt) {
  const pixels = new ImageData(width, height);
  for (let at = 0; at < width * height; at++) pixels.data.set(rgbaAt(at % width, Math.floor(at / width)), 4 * at);
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

/** Return the two outer corners of a grid's cells. */
function cellCorners({ origin_m, spacing_m, shape }) {
  return [0, 1].map((end) => origin_m.map((origin, axis) => origin + spacing_m[axis] * (end * shape[axis] - 0.5)));
}

function drawImage(panel, { grid, planes }) {
  const [across, up] = panel.axes;
  const levels = bytes(planes[PLANE_OF[panel.axes]]);
  const level = (i, j) => levels[across < up ? i * grid.shape[up] + j : j * grid.shape[across] + i];
  const image = raster(grid.shape[across], grid.shape[up], (i, j) => [...IMAGE_RAMP(level(i, j) / DATA.levels), 255]);
  const [[left, top], [right, bottom]] = cellCorners(grid).map((corner) => pixel(panel, corner));
  panel.pen.save();
  panel.pen.transform(right - left, 0, 0, bottom - top, left, top);
  panel.pen.imageSmoothingEnabled = false;
  panel.pen.drawImage(image, 0, 0, 1, 1);
  panel.pen.restore();
}

/** Draw the lower hemisphere in equal area, dark where the first motion is outwards. */
function drawBeachball(pen, [rr, tt, pp, rt, rp, tp], x, y, radius) {
  const size = 200;
  const ball = raster(size, size, (column, row) => {
    const [east, south] = [column, row].map((at) => (2 * at + 1) / size - 1);
    const squared = east ** 2 + south ** 2;
    const [r, t, p] = [squared - 1, south * Math.sqrt(2 - squared), east * Math.sqrt(2 - squared)];
    const motion = rr * r * r + tt * t * t + pp * p * p + 2 * (rt * r * t + rp * r * p + tp * t * p);
    return [29, 39, 51, squared <= 1 && motion > 0 ? 255 : 0];
  });
  pen.drawImage(ball, x - radius, y - radius, 2 * radius, 2 * radius);
  dot(pen, x, y, radius, null, INK);
}

function drawSlices(event, slices, mechanism) {
  const sheet = surface($("slices"), (width) => Math.min(width * 0.8, 480));
  const points = [event.xyz, ...(slices ? cellCorners(slices.grid) : SITES)];
  const ranges = bounds(points).map((range) => padded(range, slices ? 0.001 : 0.08, (SIZE_M || 1e4) / 50));
  const panels = sectionPanels(sheet, ranges, Math.round(sheet.height * 0.3));
  drawSections(panels, (panel) => {
    if (slices) drawImage(panel, slices);
    drawStations(panel, false);
    const [x, y] = pixel(panel, event.xyz);
    line(panel.pen, [[x, panel.top], [x, panel.bottom], [x, NaN], [panel.left, y], [panel.right, y]], "rgb(29 39 51 / 0.2)");
    drawEllipse(panel, event, CHOSEN, 1.5);
    dot(panel.pen, x, y, 2, CHOSEN);
  });
  const [, front, side] = panels;
  if (mechanism) drawBeachball(sheet.pen, mechanism.tensor, side.left + side.width / 2, front.top + 58, 36);
  if (slices) {
    const labels = [rounded(slices.limits[0]), slices.quantity, rounded(slices.limits[1])];
    colourBar(sheet.pen, IMAGE_RAMP, side.left + 6, front.bottom + (mechanism ? 6 : -front.height / 2), side.width - 8, labels);
  }
}

/** Draw the records along a fibre-optic cable as an image, under the predicted arrivals. */
function drawCableSection({ distances_m: [first, last], times_s, levels, rows, arrivals_s }) {
  const { pen, width, height } = surface($("traces"), (wide) => Math.min(wide * 0.8, 480));
  const values = new Int8Array(bytes(levels).buffer);
  const [columns, most] = [values.length / rows, values.reduce((a, b) => Math.max(a, Math.abs(b)), 1)];
  const grey = (column, row) => Array(3).fill(150 - (105 * values[row * columns + column]) / most);
  const panel = new Panel(pen, [MARGIN.left, 24, width - MARGIN.left - 8, height - 58], times_s, [last, first]);
  const unit = timeUnit(times_s[1]);
  panel.draw([], [], () => {
    const image = raster(columns, rows, (column, row) => [...grey(column, row), 255]);
    pen.drawImage(image, panel.left, panel.top, panel.width, panel.height);
    Object.entries(arrivals_s).forEach(([phase, times]) => {
      const y = (row) => panel.y(first + ((last - first) * row) / (rows - 1));
      line(pen, times.map((time, row) => [panel.x(time), time === null ? NaN : y(row)]), phaseColour(phase), 1.5);
    });
  });
  panel.labelAcross(ticks(times_s, 8, unit.size), `Time after the origin (${unit.name})`);
  panel.labelUp(ticks([first, last], 6), "Distance along the fibre (m)");
  Object.keys(arrivals_s).forEach((phase, index) => {
    write(pen, `— ${phase} predicted`, panel.left + 100 * index, 14, "left", phaseColour(phase));
  });
}

function drawTraces(outlines, picks) {
  const distances = new Map(outlines.map((outline) => [outline.station, outline.distance_m]));
  const rows = new Map([...distances.keys()].map((station, row) => [station, row + 0.5]));
  const { pen, width, height } = surface($("traces"), () => 58 + rows.size * clamp(300 / rows.size, 20, 44));
  const levels = outlines.map((outline) => new Int8Array(bytes(outline.levels).buffer));
  const span = extent(outlines.flatMap((o, i) => [o.start_s, o.start_s + (o.step_s * levels[i].length) / 2]));
  const panel = new Panel(pen, [MARGIN.left, 24, width - MARGIN.left - 56, height - 58], span, [rows.size, 0]);
  const unit = timeUnit(span[1]);
  const marks = ticks(span, 8, unit.size);
  panel.draw(marks, [], () => {
    outlines.forEach((outline, index) => {
      const [gain, base] = levels[index].some((level) => level < 0) ? [0.48, 0] : [0.85, 0.4];
      const points = Array.from(levels[index], (level, at) => [
        panel.x(outline.start_s + outline.step_s * (at >> 1)),
        panel.y(rows.get(outline.station) + base - (gain * level) / DATA.levels),
      ]);
      line(pen, points, `${phaseColour(outline.phase)}b0`, 0.8);
    });
    for (const { station, travel_time_s } of outlines) {
      line(pen, [-0.42, 0.42].map((by) => [panel.x(travel_time_s), panel.y(rows.get(station) + by)]), INK, 1.2);
    }
    for (const [station, phase, time] of picks.filter(([station]) => rows.has(station))) {
      triangle(pen, panel.x(time), panel.y(rows.get(station) - 0.5) + 4, 4, phaseColour(phase), "white");
    }
  });
  panel.labelAcross(marks, `Time after the origin (${unit.name})`);
  for (const [station, row] of rows) {
    write(pen, station.split(".").at(-1).slice(-7), panel.left - 5, panel.y(row), "right", INK);
    write(pen, lengthText(distances.get(station)), panel.right + 5, panel.y(row), "left");
  }
  const key = [...new Set(outlines.map((o) => o.phase))].map((phase) => [`— ${phase}`, phaseColour(phase)]);
  key.push(["| predicted", INK], ...(picks.length ? [["▼ picked", GREY]] : []));
  key.reduce((left, [text, colour]) => {
    write(pen, text, left, 14, "left", colour);
    return left + pen.measureText(text).width + 14;
  }, panel.left);
}

const terms = (pairs) => pairs.filter(([, value]) => value).map(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);

function eventFacts(event, mechanism) {
  const cell = (key) => {
    const column = COLUMNS.find((each) => each.key === key);
    return column?.value(event) == null ? "" : column.text(column.value(event));
  };
  const within = (key) => (cell(key) ? ` ± ${cell(key)}` : "");
  const facts = [["Origin (UTC)", cell("time")]];
  if (event.xyz) {
    const place = DATA.geographic ? `${cell("latitude")}°, ${cell("longitude")}°` : `${cell("x")}, ${cell("y")}`;
    const unit = cell("error") || !DATA.geographic ? ` ${UNIT.name}` : "";
    facts.push(["Epicentre", place + within("error") + unit], ["Depth", `${cell("depth")}${within("depth_error")} ${UNIT.name}`]);
  }
  facts.push([event.kind || "Magnitude", cell("magnitude") + (event.uncertainty ? ` ± ${fixed(event.uncertainty, 2)}` : "")]);
  if (mechanism) {
    const planes = mechanism.planes_deg.map((plane) => plane.map(Math.round).join("/"));
    const fit = mechanism.fit == null ? "" : `, explaining ${fixed(100 * mechanism.fit, 0)}%`;
    facts.push([`Strike/dip/rake${fit}`, planes.join(" or ")]);
  }
  const flags = event.flags.split(" ").filter(Boolean).flatMap((flag) => [element("span", { className: "flag" }, flag), " "]);
  const list = element("dl", { className: "facts" }, ...terms(facts).map((pair) => element("div", {}, ...pair)));
  return [list, ...flags, ...(event.xyz ? [] : [element("p", {}, `Not located: ${event.reason}`)])];
}

/** Return a table of the event's picks and magnitudes, a station to a row. */
function readings({ picks, magnitudes }) {
  const rows = new Map();
  const rowOf = (name) => rows.get(name) ?? rows.set(name, { name, picks: new Map() }).get(name);
  for (const [name, phase, time, residual] of [...picks].sort((a, b) => a[2] - b[2])) {
    rowOf(name).picks.set(phase, { time, residual });
  }
  for (const [name, magnitude, rejected] of magnitudes) Object.assign(rowOf(name), { magnitude, rejected });
  const unit = timeUnit(extent([0, ...picks.map((pick) => pick[2])])[1]);
  const seconds = (title, phase, key) => ({ title, value: (row) => row.picks.get(phase)?.[key], text: (v) => fixed(v / unit.size, 3) });
  const columns = [
    { title: "Station", value: (row) => row.name },
    ...[...new Set(picks.map((pick) => pick[1]))].sort().flatMap((phase) => [
      seconds(`${phase} (${unit.name})`, phase, "time"),
      seconds("Res.", phase, "residual"),
    ]),
    { title: MAGNITUDE_NAME, value: (row) => row.magnitude, text: (value) => fixed(value, 2) },
    { title: "Rejected", value: (row) => row.rejected || null },
  ];
  const [all, box] = [[...rows.values()], element("div", { className: "table", id: "readings" })];
  new Table(box, columns.filter((column) => all.some((row) => column.value(row) != null)), all);
  return all.length ? [element("h3", {}, "Picks and station magnitudes"), box] : [];
}

function folded(title, pairs) {
  const list = terms(pairs.map(([name, value]) => [name, String(value ?? "")])).flat();
  return list.length ? [element("details", {}, element("summary", {}, title), element("dl", {}, ...list))] : [];
}

function eventPanel() {
  listeners.push(async (change) => {
    const event = state.chosen;
    if (!event || !(change.chosen || change.resized)) return;
    const { detail, view } = await loadEvent(event);
    if (event !== state.chosen) return;
    const { mechanism } = detail;
    $("event-id").textContent = event.id;
    $("event-facts").replaceChildren(...eventFacts(event, mechanism));
    $("slices").hidden = !event.xyz;
    $("traces").hidden = !(view?.outlines.length || view?.section);
    if (event.xyz) drawSlices(event, view?.slices, mechanism);
    if (view?.outlines.length) drawTraces(view.outlines, detail.picks);
    if (view?.section) drawCableSection(view.section);
    const elements = ["Mrr", "Mtt", "Mpp", "Mrt", "Mrp", "Mtp"];
    $("event-more").replaceChildren(
      ...(event.xyz && !view ? [element("p", { className: "note" }, "The page holds no image or traces of this event.")] : []),
      ...readings(detail),
      ...folded("Moment tensor", mechanism?.tensor.map((value, i) => [elements[i], fixed(value, 3)]) ?? []),
      ...folded("Other measures", DATA.measures.map((name, i) => [name, event.measures[i]])),
    );
  });
}
