// The page's data, and how values become text. Names only ever enter the page as text nodes.

const $ = (id) => document.getElementById(id);
const DATA = JSON.parse($("overview").textContent);
const DAY = 86400;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null));
  return node;
}

function bytes(base64) {
  return Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
}

/** Return the least and greatest of the finite values; [Infinity, -Infinity] if there are none. */
function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const fixed = (value, decimals) => (value == null ? "" : value.toFixed(decimals).replace(/^-(?=[0.]+$)/, ""));
const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function lengthUnit(metres) {
  return metres >= 2e3 ? { name: "km", size: 1e3 } : metres >= 2 ? { name: "m", size: 1 } : { name: "mm", size: 1e-3 };
}

function timeUnit(seconds) {
  return seconds >= 0.5 ? { name: "s", size: 1 } : seconds >= 1e-3 ? { name: "ms", size: 1e-3 } : { name: "µs", size: 1e-6 };
}

function lengthText(metres) {
  const unit = lengthUnit(Math.abs(metres));
  return `${rounded(metres / unit.size)} ${unit.name}`;
}

/** Return seconds after the page's zero as "2014-08-24 00:01:08", with some decimals. */
function clockText(seconds, decimals = 0) {
  const near = Number(seconds.toFixed(decimals));
  const whole = new Date((DATA.zero_s + Math.floor(near)) * 1000).toISOString().slice(0, 19);
  return whole.replace("T", " ") + (near - Math.floor(near)).toFixed(decimals).slice(1);
}

function showTip(pointer, text) {
  const tip = Object.assign($("tip"), { hidden: !text, textContent: text ?? "" });
  tip.style.left = `${Math.min(pointer.clientX + 12, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${pointer.clientY + 14}px`;
}
