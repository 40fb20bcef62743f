// The heading, the filter, and the first drawing.

function totals() {
  const parts = [counted(LOCATED.length, "event")];
  if (EVENTS.length > LOCATED.length) parts.push(`${EVENTS.length - LOCATED.length} failed`);
  parts.push(counted(SITES.length, "station"));
  if (Number.isFinite(MAGNITUDES[0])) parts.push(`${MAGNITUDE_NAME} ${MAGNITUDES.map((m) => fixed(m, 1)).join(" to ")}`);
  const span = DATA.timeline ? [DATA.timeline.start, DATA.timeline.end] : extent(EVENTS.map((event) => event.t));
  if (Number.isFinite(span[0])) {
    const [from, to] = span.map((t) => clockText(t).slice(0, 16));
    parts.push(from === to ? from : `${from} to ${to.slice(0, 10) === from.slice(0, 10) ? to.slice(11) : to}`);
  }
  return parts.join("  ·  ");
}

function filterBox() {
  const box = $("filter");
  box.oninput = () => {
    const words = box.value.toLowerCase().replace(/\s*(<=|>=|<|>|=)\s*/g, "$1").split(/\s+/).filter(Boolean);
    try {
      update({ tests: words.map(wordTest) });
      box.ariaInvalid = false;
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      box.ariaInvalid = true;
      $("count").textContent = error.message;
    }
  };
  listeners.push(() => ($("count").textContent = `${state.shown.length.toLocaleString("en")} shown`));
}

$("totals").textContent = totals();
for (const build of [filterBox, eventMap, timeLine, eventTable, sizeChart, cumulativeChart, stationTable, eventPanel]) build();
const sound = LOCATED.filter((event) => !event.flags);
const [, largest] = extent(sound.map((event) => event.magnitude));
const opening = sound.find((event) => event.magnitude === largest) ?? sound[0] ?? LOCATED[0] ?? EVENTS[0];
update({ span: null, chosen: opening });
addEventListener("resize", () => update({ resized: true }));
