// The statistics of the events shown: their magnitudes, and their count and moment over time.

const FEWEST_COMPLETE = 25;
const BARS = "#a9c8e4";

/** Return the number of magnitudes nearest to each tenth, as [tenths, count], the least first. */
function tenthCounts(magnitudes) {
  const counts = new Map();
  for (const tenths of magnitudes.map((magnitude) => Math.floor(10 * magnitude + 0.5 + 1e-9))) {
    counts.set(tenths, (counts.get(tenths) ?? 0) + 1);
  }
  return [...counts].sort(([a], [b]) => a - b);
}

/**
 * Fit log N = a - b M to such counts, or return null if too few are complete.
 *
 * Mc is the fullest bin plus 0.2 (Woessner and Wiemer, 2005). For the n magnitudes from Mc up, in
 * bins of width δ, b = log(1 + δ / (mean - Mc)) / δ (Tinti and Mulargia, 1987), and its standard
 * error is ln(10) b² times that of their mean (Shi and Bolt, 1982).
 */
function gutenbergRichter(counts) {
  const [fullest] = counts.reduce((best, bin) => (bin[1] > best[1] ? bin : best), [0, 0]);
  const complete = counts.filter(([tenths]) => tenths >= fullest + 2);
  const total = (term) => complete.reduce((sum, [tenths, count]) => sum + count * term(tenths / 10), 0);
  const [completeness, n] = [(fullest + 2) / 10, total(() => 1)];
  if (n < FEWEST_COMPLETE || complete.length < 2) return null;
  const mean = total((magnitude) => magnitude) / n;
  const b = Math.log10(1 + 0.1 / (mean - completeness)) / 0.1;
  const meanError = Math.sqrt(total((magnitude) => (magnitude - mean) ** 2) / (n * (n - 1)));
  return { completeness, n, b, error: Math.LN10 * b ** 2 * meanError };
}

/** The number of events in each tenth of a magnitude unit, at or above it, and the law fitted. */
function sizeChart() {
  $("sizes-section").hidden = !Number.isFinite(MAGNITUDES[0]);
  listeners.push((change) => {
    if ($("sizes-section").hidden || !(change.shown || change.resized)) return;
    const sized = state.shown.filter((event) => event.magnitude != null);
    const counts = tenthCounts(sized.map((event) => event.magnitude));
    const law = gutenbergRichter(counts);
    $("b-value").textContent = law
      ? `Complete from ${fixed(law.completeness, 1)}; b = ${fixed(law.b, 2)} ± ${fixed(law.error, 2)}, from ${counted(law.n, "event")}`
      : `A b-value needs ${FEWEST_COMPLETE} events above the magnitude of completeness`;

    const { pen, width, height } = surface($("sizes"), () => 190);
    const box = [MARGIN.left, 4, width - MARGIN.left - 24, height - 38];
    const top = Math.log10(Math.max(sized.length, 10)) + 0.2;
    const panel = new Panel(pen, box, [MAGNITUDES[0] - 0.2, MAGNITUDES[1] + 0.2], [-0.3, top]);
    const sizes = ticks(panel.across, width / 70);
    const decades = multiples([0, top], 1).map((power) => [power, String(10 ** power)]);
    panel.draw(sizes, decades, () => {
      let above = 0;
      for (const [tenths, count] of [...counts].reverse()) {
        const [left, right] = [-0.5, 0.5].map((side) => panel.x((tenths + side) / 10));
        const y = panel.y(Math.log10(count));
        pen.fillStyle = BARS;
        pen.fillRect(left, y, Math.max(1, right - left - 1), panel.bottom - y);
        dot(pen, panel.x(tenths / 10), panel.y(Math.log10((above += count))), 3, INK);
      }
      if (!law) return;
      const fitted = (size) => [panel.x(size), panel.y(Math.log10(law.n) - law.b * (size - law.completeness))];
      const start = fitted(law.completeness);
      line(pen, [[start[0], panel.bottom], start, fitted(panel.across[1])], STATION, 1.2);
    });
    panel.labelAcross(sizes, MAGNITUDE_NAME);
    panel.labelUp(decades, "Events");
    write(pen, "● at or above", panel.right - 8, panel.top + 12, "right", INK);
  });
}

/** The running count of the located events shown, and the running sum of their moments. */
function cumulativeChart() {
  const canvas = $("cumulative");
  const measured = DATA.measures.indexOf("moment_n_m");
  const moment = (event) => event.measures[measured] ?? (event.magnitude == null ? 0 : 10 ** (1.5 * event.magnitude + 9.1));
  const whole = padded(extent(LOCATED.map((event) => event.t)), 0.03, 30);
  canvas.parentElement.hidden = LOCATED.length < 2;

  /** Draw the running sum of a value of each event as steps, in a power of a thousand. */
  function drawSum(pen, box, span, clock, events, value, title) {
    let sum = 0;
    const steps = events.flatMap((event) => [[event.t, sum], [event.t, (sum += value(event))]]);
    const power = sum < 1e4 && sum >= 1 ? 0 : 3 * Math.floor(Math.log10(sum || 1) / 3);
    const panel = new Panel(pen, box, span, [0, 1.08 * (sum || 1)]);
    const levels = ticks(panel.up, 4, 10 ** power);
    const points = [[span[0], 0], ...steps, [span[1], sum]].map(([t, total]) => [panel.x(t), panel.y(total)]);
    panel.draw(clock, levels, () => line(pen, points, "#1c6fb8", 1.5));
    panel.labelUp(levels, title(power ? `1e${power} ` : ""));
    return { panel, sum };
  }

  listeners.push((change) => {
    if (canvas.parentElement.hidden || !(change.shown || change.resized)) return;
    const events = state.shown.filter((event) => event.xyz).sort((a, b) => a.t - b.t);
    // A relative magnitude has no zero, so it gives no moment.
    const hasMoment = MAGNITUDE_NAME !== "Mrel" && events.some(moment);
    const { pen, width } = surface(canvas, () => (hasMoment ? 242 : 136));
    const span = state.span ?? whole;
    const { marks: clock, title } = clockTicks(span, width / 90);
    const box = (row) => [MARGIN.left, 2 + 106 * row, width - MARGIN.left - 24, 100];
    let last = drawSum(pen, box(0), span, clock, events, () => 1, (unit) => `${unit}Events`);
    if (hasMoment) last = drawSum(pen, box(1), span, clock, events, moment, (unit) => `Moment (${unit}N m)`);
    last.panel.labelAcross(clock, title);
    const isTaken = events.some((e) => e.measures[measured] == null && e.magnitude != null && !/^mw/i.test(e.kind));
    const total = hasMoment ? `, ${last.sum.toExponential(1).replace("+", "")} N m${isTaken ? `, with ${MAGNITUDE_NAME} taken as Mw` : ""}` : "";
    $("sums").textContent = counted(events.length, "event") + total;
  });
}
