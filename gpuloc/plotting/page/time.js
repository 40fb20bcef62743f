// On one time axis: the detection trace, the events and the stations' availability.

const CLOCK_STEPS = [15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

/** Return ticks at the starts of months or of years, at least `months` apart. */
function calendarTicks(span, months) {
  const step = [1, 2, 3, 6].find((count) => count >= months) ?? 12 * roundStep(Math.max(1, months / 12));
  const dates = span.map((t) => new Date((DATA.zero_s + t) * 1000));
  const [first, last] = dates.map((date) => 12 * date.getUTCFullYear() + date.getUTCMonth());
  const starts = multiples([first + 1, last], step).map((month) => Date.UTC(month / 12, month % 12) / 1000 - DATA.zero_s);
  return starts.map((t) => [t, clockText(t).slice(0, step < 12 ? 7 : 4)]);
}

/** Return ticks of UTC, and a title that holds what their labels leave out. */
function clockTicks(span, count) {
  const rough = (span[1] - span[0]) / count;
  if (rough > 20 * DAY) return { marks: calendarTicks(span, rough / (30 * DAY)), title: "UTC" };
  const step = rough <= 10 ? roundStep(rough) : (CLOCK_STEPS.find((s) => s >= rough) ?? DAY * roundStep(Math.max(1, rough / DAY)));
  const decimals = clamp(Math.ceil(-Math.log10(step) - 1e-9), 0, 9);
  const [from, to] = step >= DAY ? [0, 10] : span[1] - span[0] > DAY ? [5, 16] : step >= 60 ? [11, 16] : [decimals > 2 ? 17 : 11];
  const marks = multiples(span, step).map((t) => [t, clockText(t, decimals).slice(from, to)]);
  return { marks, title: from ? `UTC, from ${clockText(span[0]).slice(0, from - 1)}` : "UTC" };
}

function timeLine() {
  const canvas = $("time");
  const trace = DATA.timeline;
  const series = trace && [trace.value, trace.threshold].map((text) => new Float32Array(bytes(text).buffer));
  const ends = extent([...EVENTS.map((event) => event.t), trace?.start, trace?.end]);
  const whole = trace ? ends : padded(ends, 0.03, 30);
  const bySize = Number.isFinite(MAGNITUDES[0]);
  const anySpans = DATA.stations.some(({ spans }) => spans.length);
  const rowHeight = SITES.length <= 24 ? 11 : 120 / SITES.length;
  let [eventsPanel, marks] = [null, []];
  if (!Number.isFinite(ends[0])) {
    canvas.parentElement.hidden = true;
    return;
  }

  /** Return the greatest value under each pixel, so that no peak is lost. */
  function columns(values, [from, to], width) {
    return Array.from({ length: width }, (_, x) => {
      const [first, last] = [x, x + 1].map((at) => Math.floor((from + ((to - from) * at) / width - trace.start) / trace.step));
      const [, high] = extent(values.subarray(Math.max(0, first), Math.max(0, first + 1, last)));
      return Number.isFinite(high) ? high : NaN;
    });
  }

  function drawTrace(pen, box, span, clock) {
    const [value, threshold] = series.map((values) => columns(values, span, box[2]));
    const [low, high] = extent([...value, ...threshold]);
    const range = !Number.isFinite(low) ? [0, 1] : value.some(Number.isNaN) ? [Math.min(0, low), high] : [low, high];
    const panel = new Panel(pen, box, span, padded(range, 0.06, 1).map((end, i) => end + i * 0.12 * (range[1] - range[0])));
    const levels = ticks(panel.up, 5);
    panel.draw(clock, levels, () => {
      pen.fillStyle = "#5b94c6";
      value.forEach((v, x) => pen.fillRect(panel.left + x, panel.y(v), 1, panel.bottom - panel.y(v)));
      line(pen, threshold.map((v, x) => [panel.left + x, panel.y(v)]), STATION, 1.2);
    });
    panel.labelUp(levels, "Summed stack");
    write(pen, DATA.job === "match" ? "— threshold" : "— peaks above this are refined", panel.right - 6, panel.top + 10, "right", STATION);
  }

  function drawEvents(pen, box, span, clock) {
    const level = bySize ? (event) => event.magnitude : (event) => event.xyz?.[2] / UNIT.size;
    const range = extent(state.shown.map(level));
    const up = Number.isFinite(range[0]) ? padded(range, 0.15, 0.5) : [0, 1];
    const panel = (eventsPanel = new Panel(pen, box, span, bySize ? up : up.reverse()));
    const [levels, style] = [ticks(panel.up, 5), eventStyle()];
    const heightOf = (event) => (Number.isFinite(level(event)) ? panel.y(level(event)) : panel.bottom - 5);
    marks = state.shown.map((event) => [panel.x(event.t), heightOf(event), event]);
    panel.draw(clock, levels, () => {
      for (const [x, y, event] of marks) {
        if (Number.isFinite(level(event))) style.draw(pen, x, y, event);
        else write(pen, event.xyz ? "○" : "×", x, y, "center", event.xyz ? GREY : "#a8332a");
      }
      const chosen = marks.find(([, , event]) => event === state.chosen);
      if (chosen) style.ring(pen, ...chosen);
    });
    panel.labelUp(levels, bySize ? MAGNITUDE_NAME : `Depth (${UNIT.name})`);
    return panel;
  }

  function drawAvailability(pen, box, span, clock) {
    const panel = new Panel(pen, box, span, [SITES.length, 0]);
    const thickness = rowHeight > 4 ? rowHeight - 3 : rowHeight;
    panel.draw(clock, [], () => {
      pen.fillStyle = "#8fcfb8";
      DATA.stations.forEach(({ spans }, row) => {
        const top = panel.y(row + 0.5) - thickness / 2;
        for (const [from, to] of spans) {
          const spare = trace ? 0 : 1.5; // A span of one event has no width of its own.
          pen.fillRect(panel.x(from) - spare, top, panel.x(to) - panel.x(from) + 2 * spare, thickness);
        }
      });
    });
    if (rowHeight < 9) panel.labelUp([], "Stations with data");
    else DATA.stations.forEach(({ name }, row) => write(pen, name.split(".").at(-1).slice(-7), panel.left - 5, panel.y(row + 0.5), "right"));
    return panel;
  }

  function draw() {
    const parts = [
      [drawTrace, trace ? 100 : 0],
      [drawEvents, trace ? 90 : 120],
      [drawAvailability, anySpans ? Math.round(rowHeight * SITES.length) : 0],
    ].filter(([, height]) => height);
    const { pen, width } = surface(canvas, () => parts.reduce((sum, [, height]) => sum + height + 6, 30));
    const span = state.span ?? whole;
    const { marks: clock, title } = clockTicks(span, width / 90);
    let [top, last] = [2, null];
    for (const [drawPart, height] of parts) {
      last = drawPart(pen, [MARGIN.left, top, width - MARGIN.left - 24, height], span, clock);
      top += height + 6;
    }
    last.labelAcross(clock, title);
    $("all-time").hidden = !state.span;
  }

  onPointer(canvas, {
    hover: (at) => (nearestMark(marks, at) ? eventTip(nearestMark(marks, at)) : null),
    click(at) {
      const event = nearestMark(marks, at) ?? nearestMark(marks.map(([x, , e]) => [x, at[1], e]), at);
      if (event) update({ chosen: event });
    },
    drag([from], [to], finished) {
      const span = extent([from, to].map((x) => eventsPanel.valuesAt(x, 0)[0]));
      if (finished && span[1] - span[0] > 1e-7) return update({ span });
      draw();
      eventsPanel.pen.fillStyle = "rgb(255 176 0 / 0.2)";
      eventsPanel.pen.fillRect(from, 0, to - from, canvas.clientHeight - 32);
    },
  });
  $("all-time").onclick = () => update({ span: null });
  listeners.push(draw);
}
