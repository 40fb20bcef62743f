// Axes, marks and colours on a canvas.

const INK = "#1d2733";
const GREY = "#66727f";
const FAINT = "#edf0f3";
const STATION = "#d9480f";
const WELL = "#8d6e4c";
const SHOT = "#c2185b";
const CHOSEN = "#ffb000";
const phaseColour = (phase) => ({ P: "#1c6fb8", S: "#d9480f" })[phase[0]] ?? GREY;

/** Size a canvas for its place on the page; return its cleared context and its width. */
function surface(canvas, heightFor) {
  const width = Math.max(canvas.clientWidth, 200); // A hidden or collapsed window has none.
  const height = Math.round(heightFor(width));
  canvas.style.height = `${height}px`;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

/** Return a function from a share, 0 to 1, to red, green and blue along some hex colours. */
function ramp(colours) {
  const stops = colours.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  return (share) => {
    const place = clamp(share, 0, 1) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    return stops[below].map((part, i) => Math.round(part + (stops[below + 1][i] - part) * (place - below)));
  };
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
}

function multiples([from, to], step) {
  const first = Math.ceil(Math.min(from, to) / step);
  const length = clamp(Math.floor(Math.max(from, to) / step) - first + 1, 0, 100);
  return Array.from({ length }, (_, i) => (first + i) * step);
}

/** Return at most `count` ticks of a range but two at least, as [value, label], labelled in some unit. */
function ticks(range, count, unit = 1) {
  const step = roundStep(Math.abs(range[1] - range[0]) / unit / count);
  const values = multiples(range, step * unit);
  if (values.length < 2 && count < 5) return ticks(range, count + 1, unit);
  return values.map((value) => [value, rounded(value / unit, 10)]);
}

/** Widen a range by a share of itself each side, or by `least` if it has no width. */
function padded([low, high], share, least) {
  const margin = (high - low) * share || least;
  return [low - margin, high + margin];
}

function write(pen, text, x, y, align = "center", colour = GREY) {
  Object.assign(pen, { textAlign: align, fillStyle: colour });
  pen.fillText(text, x, y);
}

function writeUpright(pen, text, x, y) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(-Math.PI / 2);
  write(pen, text, 0, 0, "center", INK);
  pen.restore();
}

function paint(pen, fill, stroke, lineWidth = 1) {
  if (fill) Object.assign(pen, { fillStyle: fill }).fill();
  if (stroke) Object.assign(pen, { strokeStyle: stroke, lineWidth }).stroke();
}

/** Draw a line through points in pixels, with a break wherever one is not a number. */
function line(pen, points, colour, lineWidth = 1) {
  pen.beginPath();
  let broken = true;
  for (const [x, y] of points) {
    if (broken) pen.moveTo(x, y);
    pen.lineTo(x, y);
    broken = Number.isNaN(y);
  }
  paint(pen, null, colour, lineWidth);
}

function dot(pen, x, y, radius, fill, stroke, lineWidth) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  paint(pen, fill, stroke, lineWidth);
}

function triangle(pen, x, y, size, fill, stroke) {
  pen.beginPath();
  for (const [dx, dy] of [[-1, -0.8], [1, -0.8], [0, 1]]) pen.lineTo(x + dx * size, y + dy * size);
  pen.closePath();
  paint(pen, fill, stroke, size / 6);
}

function star(pen, x, y, size, fill, stroke) {
  pen.beginPath();
  for (let step = 0; step < 10; step++) {
    const [radius, angle] = [step % 2 ? size * 0.42 : size, (step * Math.PI) / 5];
    pen.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
  }
  pen.closePath();
  paint(pen, fill, stroke, size / 10);
}

function colourBar(pen, colourAt, left, top, width, [low, title, high]) {
  for (let x = 0; x < width; x++) {
    pen.fillStyle = `rgb(${colourAt(x / width)})`;
    pen.fillRect(left + x, top, 1.5, 7);
  }
  write(pen, title, left + width / 2, top - 8, "center", INK);
  write(pen, low, left, top + 16, "left");
  write(pen, high, left + width, top + 16, "right");
}

/** A rectangle of a canvas that shows `across` from left to right and `up` from bottom to top. */
class Panel {
  constructor(pen, [left, top, width, height], across, up) {
    Object.assign(this, { pen, left, top, width, height, across, up });
    [this.right, this.bottom] = [left + width, top + height];
  }

  x(value) {
    return this.left + ((value - this.across[0]) / (this.across[1] - this.across[0])) * this.width;
  }

  y(value) {
    return this.bottom - ((value - this.up[0]) / (this.up[1] - this.up[0])) * this.height;
  }

  valuesAt(x, y) {
    const between = ([from, to], share) => from + (to - from) * share;
    return [between(this.across, (x - this.left) / this.width), between(this.up, (this.bottom - y) / this.height)];
  }

  holds(x, y) {
    return x >= this.left && x <= this.right && y >= this.top && y <= this.bottom;
  }

  /** Draw grid lines, then whatever `content` draws, clipped, then the frame. */
  draw(acrossTicks, upTicks, content) {
    const { pen } = this;
    pen.save();
    pen.beginPath();
    pen.rect(this.left, this.top, this.width, this.height);
    pen.clip();
    pen.fillStyle = FAINT;
    for (const [value] of acrossTicks) pen.fillRect(Math.round(this.x(value)), this.top, 1, this.height);
    for (const [value] of upTicks) pen.fillRect(this.left, Math.round(this.y(value)), this.width, 1);
    content();
    pen.restore();
    Object.assign(pen, { strokeStyle: "#b8c1ca", lineWidth: 1 });
    pen.strokeRect(this.left + 0.5, this.top + 0.5, this.width, this.height);
  }

  labelAcross(marks, title) {
    for (const [value, label] of marks) write(this.pen, label, this.x(value), this.bottom + 10);
    write(this.pen, title, this.left + this.width / 2, this.bottom + 24, "center", INK);
  }

  labelUp(marks, title) {
    for (const [value, label] of marks) write(this.pen, label, this.left - 5, this.y(value), "right");
    writeUpright(this.pen, title, 7, this.top + this.height / 2);
  }
}

/** Call `drag(from, to, finished)` as the pointer is dragged, and `click(at)` if it stays put. */
function onPointer(canvas, { hover, click, drag }) {
  const at = (pointer) => [pointer.offsetX, pointer.offsetY];
  let [from, moved] = [null, false];
  canvas.onpointerdown = (pointer) => {
    if (pointer.button !== 0) return;
    [from, moved] = [at(pointer), false];
    canvas.setPointerCapture(pointer.pointerId);
  };
  canvas.onpointermove = (pointer) => {
    moved ||= from && Math.hypot(pointer.offsetX - from[0], pointer.offsetY - from[1]) > 4;
    showTip(pointer, from ? null : hover(at(pointer)));
    if (from && moved) drag(from, at(pointer), false);
  };
  canvas.onpointerup = canvas.onpointercancel = (pointer) => {
    if (from && moved) drag(from, at(pointer), true);
    else if (from && pointer.type === "pointerup") click(at(pointer));
    from = null;
  };
  canvas.onpointerleave = (pointer) => showTip(pointer, null);
}

/** Return the item drawn nearest to a pixel, among marks of [x, y, item], if one is close. */
function nearestMark(marks, [x, y]) {
  let [best, least] = [null, 12];
  for (const mark of marks) {
    const distance = Math.hypot(mark[0] - x, mark[1] - y);
    if (distance < least) [best, least] = [mark[2], distance];
  }
  return best;
}
