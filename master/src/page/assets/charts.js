// Elements, numbers and charts. Text reaches the page only as text nodes and attributes, never as markup.

const HEIGHT = 150;
const FEWEST_SAMPLES = 30;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const element = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const span = (style, ...children) => element("span", { class: style }, ...children);
export const empty = (words) => element("p", { class: "empty" }, words);
const shape = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const count = (value) => Math.round(value).toLocaleString("en");
export const short = (value) =>
  value >= 1e6 ? `${rounded(value / 1e6)}M` : value >= 1e3 ? `${rounded(value / 1e3)}k` : rounded(value);

export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${bytes} B`;
}

// Two digits, since the servers count times in buckets.
export function time(micros) {
  if (micros == null) return "–";
  if (micros >= 1e6) return `${rounded(micros / 1e6, 2)} s`;
  return micros >= 1e3 ? `${rounded(micros / 1e3, 2)} ms` : `${rounded(micros, 2)} µs`;
}

const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");

// The times at the two ends of an axis that has room for so many steps.
function ends(samples, steps) {
  if (samples.length < 2) return ["", ""];
  const [first, last] = [samples[0].time_ms, samples.at(-1).time_ms];
  return [last - ((last - first) * steps) / (samples.length - 1), last].map(clock);
}

// Each part is a style and its share of the whole.
export function bar(...parts) {
  const part = ([style, share]) => {
    const node = span(style);
    node.style.width = `${Math.min(100, 100 * share || 0)}%`;
    return node;
  };
  return span("bar", ...parts.map(part));
}

// The least of 1, 2, 4, 6, 8, 10, 20 and so on that is not below `value`.
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 10)));
  return unit * [1, 2, 4, 6, 8, 10].find((step) => step * unit >= value);
}

// Each series names a field of the samples. A null leaves a gap.
export function lineChart(width, samples, series, format) {
  const [left, slots] = [46, Math.max(samples.length, FEWEST_SAMPLES) - 1];
  const top = ceiling(Math.max(0, ...series.flatMap(({ field }) => samples.map((sample) => sample[field] ?? 0))));
  const x = (at) => width - ((samples.length - 1 - at) * (width - left)) / slots;
  const y = (value) => 6 + (HEIGHT - 6) * (1 - value / top);
  const chart = shape("svg", { width, height: HEIGHT + 18, role: "img" });
  for (const value of [0, top / 2, top]) {
    chart.append(
      shape("line", { class: "rule", x1: left, x2: width, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : "0"),
    );
  }
  const [earliest, latest] = ends(samples, slots);
  chart.append(
    shape("text", { x: left, y: HEIGHT + 16 }, earliest),
    shape("text", { x: width, y: HEIGHT + 16, "text-anchor": "end" }, latest),
  );
  for (const { field, style, filled } of samples.length ? series : []) {
    const step = (sample, at) =>
      sample[field] == null ? "" : `${samples[at - 1]?.[field] == null ? "M" : "L"}${x(at)},${y(sample[field])}h0`;
    const path = samples.map(step).join("");
    if (filled) chart.append(shape("path", { class: `area ${style}`, d: `${path}V${y(0)}H${x(0)}Z` }));
    chart.append(shape("path", { class: `line ${style}`, d: path }));
  }
  return chart;
}

// A column for each sample, and a row for each band of keys.
export function heatMap(samples, bands, columns) {
  const slots = Math.max(columns.length, FEWEST_SAMPLES);
  const [offset, most] = [slots - columns.length, Math.max(1, ...columns.flat())];
  const height = Math.max(72, Math.min(240, 24 * bands.length));
  const canvas = element("canvas", { width: slots, height: bands.length, role: "img", "aria-label": "Heat map" });
  canvas.style.height = `${height}px`;
  const [pen, theme] = [canvas.getContext("2d"), getComputedStyle(document.documentElement)];
  const [warm, hot] = ["--warm", "--hot"].map((name) => theme.getPropertyValue(name));
  columns.forEach((column, at) => column.forEach((load, band) => {
    // The root keeps lukewarm ranges visible beside a hot one.
    const level = 2 * Math.sqrt(load / most);
    for (const [colour, alpha] of [[warm, Math.min(level, 1)], [hot, Math.max(level - 1, 0)]]) {
      [pen.fillStyle, pen.globalAlpha] = [colour, alpha];
      pen.fillRect(offset + at, band, 1, 1);
    }
  }));
  const name = (band) => bands[band] || "first key";
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const at = Math.floor((offsetX / canvas.clientWidth) * slots) - offset;
    const band = Math.floor((offsetY / height) * bands.length);
    const load = columns[at]?.[band];
    canvas.title = load == null ? "" : `${clock(samples[at].time_ms)}, from ${name(band)}: ${count(load)} rows a second`;
  };

  const every = Math.ceil(bands.length / 12);
  const keys = element("div", { class: "keys" });
  for (let band = 0; band < bands.length; band += every) {
    const label = span(bands[band] ? "key" : "", name(band));
    label.style.gridRow = `span ${Math.min(every, bands.length - band)}`;
    label.style.alignSelf = every > 1 ? "start" : "center";
    keys.append(label);
  }
  keys.style.height = `${height}px`;
  keys.style.gridTemplateRows = `repeat(${bands.length}, minmax(0, 1fr))`;
  const scale = span("", "0", span("scale"), `${count(most)} rows a second`);
  const [earliest, latest] = ends(samples, slots);
  const legend = element("div", { class: "legend" }, span("end", earliest), scale, span("end", latest));
  return element("div", { class: "heat" }, keys, canvas, legend);
}
