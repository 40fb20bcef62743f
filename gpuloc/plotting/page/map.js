// The map and depth sections of all the events that are shown.

function eventMap() {
  const canvas = $("map");
  const least = (SIZE_M || 1e4) / 50;
  let [ranges, rangesBeforeDrag, panels, marks] = [null, null, [], []];

  function fit(points) {
    const some = [points, SITES, [[0, 0, 0]]].find((list) => list.length);
    ranges = bounds(some).map((range) => padded(range, 0.1, least));
    draw();
  }

  /** Return the corners of the events' error regions, as far as those are not huge. */
  function eventPoints() {
    const located = state.shown.filter((event) => event.xyz);
    return located.flatMap((event) => {
      const errors = [horizontalError(event), horizontalError(event), depthError(event)];
      const reach = errors.map((error) => Math.min(error ?? 0, 3 * least));
      return [-1, 1].map((side) => event.xyz.map((value, axis) => value + side * reach[axis]));
    });
  }

  function zoom(factor, about = ranges.map(([low, high]) => (low + high) / 2)) {
    ranges = ranges.map((range, axis) => range.map((end) => about[axis] + (end - about[axis]) * factor));
    draw();
  }

  function drawGrid(panel) {
    const [[left, top], [right, bottom]] = DATA.grid_m.map((corner) => pixel(panel, corner));
    panel.pen.setLineDash([4, 4]);
    line(panel.pen, [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]], "#9aa5b1");
    panel.pen.setLineDash([]);
  }

  function drawKey(pen, { range }) {
    const [, front, side] = panels;
    if (!Number.isFinite(range[0])) return;
    const [from, to] = range[1] - range[0] < DAY ? [11, 19] : range[1] - range[0] < 300 * DAY ? [5, 10] : [0, 7];
    const label = (value) => (state.colour === "time" ? clockText(value).slice(from, to) : rounded(value));
    const labels = [label(range[0]), COLOURINGS[state.colour].title, label(range[1])];
    colourBar(pen, EVENT_RAMP, side.left + 6, front.top + front.height / 2, side.width - 8, labels);
  }

  function draw() {
    const sheet = surface(canvas, (width) => clamp(width * 0.6, 380, 640));
    panels = sectionPanels(sheet, ranges, Math.round(sheet.height * 0.29));
    const inView = state.shown.filter((event) => event.xyz && panels[0].holds(...pixel(panels[0], event.xyz)));
    const style = eventStyle();
    marks = [];
    drawSections(panels, (panel) => {
      if (DATA.grid_m) drawGrid(panel);
      drawWells(panel);
      if ($("ellipses").checked) {
        for (const event of inView.filter((each) => each.covariance)) {
          const radius = panels[0].x(horizontalError(event)) - panels[0].x(0);
          panel.pen.globalAlpha = clamp(9 / radius + 2 / inView.length, 0.1, 0.6); // Large ones would hide the rest.
          drawEllipse(panel, event, style.colour(event), 1);
        }
        panel.pen.globalAlpha = 1;
      }
      marks.push(...drawStations(panel, SITES.length <= 40 && !DATA.wells.length));
      for (const event of inView) {
        const [x, y] = pixel(panel, event.xyz);
        style.draw(panel.pen, x, y, event);
        if (panel.holds(x, y)) marks.push([x, y, event]);
      }
      marks.push(...drawShots(panel));
      if (inView.includes(state.chosen)) {
        drawEllipse(panel, state.chosen, CHOSEN, 1.5);
        style.ring(panel.pen, ...pixel(panel, state.chosen.xyz), state.chosen);
      }
    });
    drawKey(sheet.pen, style);
  }

  onPointer(canvas, {
    hover(at) {
      const item = nearestMark(marks, at);
      return item && (item.name ?? eventTip(item));
    },
    click(at) {
      const item = nearestMark(marks, at);
      if (item && "row" in item) update({ chosen: item });
    },
    drag(from, to, finished) {
      const panel = panels.find((each) => each.holds(...from));
      if (!panel) return;
      const start = (rangesBeforeDrag ??= ranges);
      const [before, after] = [panel.valuesAt(...from), panel.valuesAt(...to)];
      const shift = [0, 0, 0];
      panel.axes.forEach((axis, index) => (shift[axis] = before[index] - after[index]));
      ranges = start.map((range, axis) => range.map((end) => end + shift[axis]));
      if (finished) rangesBeforeDrag = null;
      draw();
    },
  });

  function zoomAt(pointer, factor) {
    const at = [pointer.offsetX, pointer.offsetY];
    const panel = panels.find((each) => each.holds(...at));
    const about = ranges.map(([low, high]) => (low + high) / 2);
    panel?.valuesAt(...at).forEach((value, index) => (about[panel.axes[index]] = value));
    pointer.preventDefault();
    zoom(factor, about);
  }

  canvas.ondblclick = (pointer) => zoomAt(pointer, 0.5);
  canvas.onwheel = (wheel) => {
    if (wheel.ctrlKey || wheel.metaKey) zoomAt(wheel, Math.exp(clamp(wheel.deltaY, -30, 30) / 100));
  };
  $("zoom-in").onclick = () => zoom(0.6);
  $("zoom-out").onclick = () => zoom(1 / 0.6);
  $("fit-events").onclick = () => fit(eventPoints());
  $("fit-stations").onclick = () => fit([...SITES, ...(DATA.grid_m ?? []), ...eventPoints()]);
  $("ellipses").checked = LOCATED.length <= 300;
  $("ellipses").onchange = draw;
  const usable = Object.keys(COLOURINGS).filter((name) => name !== "magnitude" || Number.isFinite(MAGNITUDES[0]));
  $("colour").append(...usable.map((name) => element("option", {}, name)));
  $("colour").onchange = () => update({ colour: $("colour").value });
  listeners.push(() => (ranges ? draw() : fit(eventPoints())));
}
