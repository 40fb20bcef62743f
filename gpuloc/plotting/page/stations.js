// The table of stations: availability, and residuals of time and of magnitude.

/** Return a column of medians with a bar for the spread, from the five quantiles under `key`. */
function spreadColumn(key, title, limit, unit, decimals, colour) {
  const percent = (value) => clamp(50 + (50 * value) / limit, 0, 100);
  const bar = (from, to) => element("i", { style: `left:${percent(from)}%;right:${100 - percent(to)}%` });
  return {
    title,
    value: (station) => station[key]?.[2],
    text(median, { [key]: [least, lower, , upper, most] }) {
      const properties = { className: "spread", style: `color:${colour}`, title: `Scale: ± ${rounded(limit / unit)}` };
      const bars = element("span", properties, bar(least, most), bar(lower, upper));
      return element("span", {}, fixed(median / unit, decimals), bars);
    },
  };
}

function stationTable() {
  const { stations } = DATA;
  const widest = (keys) => extent([0, ...stations.flatMap((s) => keys.flatMap((key) => s[key] ?? []).map(Math.abs))])[1] || 1;
  const limit = widest(["P", "S"]);
  const unit = timeUnit(limit * 10);
  const anyPicks = stations.some((station) => station.picked);
  const percent = (value) => `${fixed(value * 100, 1)}%`;
  const columns = [
    { title: "Station", value: (station) => station.name },
    { title: DATA.timeline ? "Time with data" : "Events with data", value: (s) => s.available, text: percent },
    { title: "Events picked", value: (station) => (anyPicks ? station.picked : null) },
    ...["P", "S"].map((phase) =>
      spreadColumn(phase, `${phase} residual (${unit.name})`, limit, unit.size, unit.size < 1 ? 1 : 3, phaseColour(phase)),
    ),
    spreadColumn("magnitude", "Magnitude residual", widest(["magnitude"]), 1, 2, "#2b8a6e"),
  ];
  new Table($("stations"), columns.filter((column) => stations.some((s) => column.value(s) != null)), stations);
}
