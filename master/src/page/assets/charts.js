// Helpers that build DOM elements, format numbers and draw charts.
// Text, which may be a user's key, reaches the page only as text nodes and attributes, never as markup.

const HEIGHT = 150;
// A time axis has room for at least this many samples, so that the first few are not stretched over the whole chart.
const MIN_SAMPLES = 30;

function populate(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const element = (tag, attributes, ...children) => populate(document.createElement(tag), attributes, children);
export const span = (style, ...children) => element("span", { class: style }, ...children);
export const empty = (words) => element("p", { class: "empty" }, words);
const svgElement = (tag, attributes, ...children) =>
  populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const count = (value) => Math.round(value).toLocaleString("en");
export const abbreviated = (value) =>
  value >= 1e6 ? `${rounded(value / 1e6)}M` : value >= 1e3 ? `${rounded(value / 1e3)}k` : rounded(value);

export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${bytes} B`;
}

// Shows two significant digits, because latencies are estimated from histogram buckets.
export function time(micros) {
  if (micros == null) return "–";
  if (micros >= 1e6) return `${rounded(micros / 1e6, 2)} s`;
  return micros >= 1e3 ? `${rounded(micros / 1e3, 2)} ms` : `${rounded(micros, 2)} µs`;
}

const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");

// The labels for the two ends of a time axis that spans `steps` sampling intervals, and ends at the latest sample.
function axisLabels(samples, steps) {
  if (samples.length < 2) return ["", ""];
  const [first, last] = [samples[0].time_ms, samples.at(-1).time_ms];
  return [last - ((last - first) * steps) / (samples.length - 1), last].map(clock);
}

// A stacked bar. Each part is a CSS class and its share of the bar, from 0 to 1.
export function bar(...parts) {
  const part = ([style, share]) => {
    const node = span(style);
    node.style.width = `${Math.min(100, 100 * share || 0)}%`;
    return node;
  };
  return span("bar", ...parts.map(part));
}

// The top of a chart's axis: the first of 10, 20, 40, 60, 80, 100, 200 and so on that is at least `value`.
function axisTop(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 10)));
  return unit * [1, 2, 4, 6, 8, 10].find((step) => step * unit >= value);
}

// Draws a line for each of `series`, which names a field of the samples. A missing value leaves a gap in the line.
export function lineChart(width, samples, series, format) {
  const left = 46;
  const slots = Math.max(samples.length, MIN_SAMPLES) - 1;
  const top = axisTop(Math.max(0, ...series.flatMap(({ field }) => samples.map((sample) => sample[field] ?? 0))));
  const x = (at) => width - ((samples.length - 1 - at) * (width - left)) / slots;
  const y = (value) => 6 + (HEIGHT - 6) * (1 - value / top);
  const chart = svgElement("svg", { width, height: HEIGHT + 18, role: "img" });
  for (const value of [0, top / 2, top]) {
    chart.append(
      svgElement("line", { class: "rule", x1: left, x2: width, y1: y(value), y2: y(value) }),
      svgElement("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : "0"),
    );
  }
  const [earliest, latest] = axisLabels(samples, slots);
  chart.append(
    svgElement("text", { x: left, y: HEIGHT + 16 }, earliest),
    svgElement("text", { x: width, y: HEIGHT + 16, "text-anchor": "end" }, latest),
  );
  for (const { field, style, filled } of samples.length ? series : []) {
    const step = (sample, at) => {
      if (sample[field] == null) return "";
      const command = samples[at - 1]?.[field] == null ? "M" : "L";
      // The empty segment "h0" makes a value between two gaps visible as a dot.
      return `${command}${x(at)},${y(sample[field])}h0`;
    };
    const path = samples.map(step).join("");
    if (filled && path) chart.append(svgElement("path", { class: `area ${style}`, d: `${path}V${y(0)}H${x(0)}Z` }));
    chart.append(svgElement("path", { class: `line ${style}`, d: path }));
  }
  return chart;
}

// Draws a column for each sample, and a row for each band, which is the key range of one or more adjacent regions.
// `bands` has each band's first key, and `columns[sample][band]` its rows a second.
export function heatMap(samples, bands, columns) {
  const slots = Math.max(columns.length, MIN_SAMPLES);
  const offset = slots - columns.length;
  const maxLoad = Math.max(1, ...columns.flat());
  const height = Math.max(72, Math.min(240, 24 * bands.length));
  const canvas = element("canvas", { width: slots, height: bands.length, role: "img", "aria-label": "Heat map" });
  canvas.style.height = `${height}px`;
  const context = canvas.getContext("2d");
  const theme = getComputedStyle(document.documentElement);
  const [warm, hot] = ["--warm", "--hot"].map((name) => theme.getPropertyValue(name));
  columns.forEach((column, at) => column.forEach((load, band) => {
    // The square root keeps lightly loaded bands visible beside a hot one. The warm colour fades in from level 0 to 1,
    // and the hot colour over it from 1 to 2.
    const level = 2 * Math.sqrt(load / maxLoad);
    for (const [colour, alpha] of [[warm, Math.min(level, 1)], [hot, Math.max(level - 1, 0)]]) {
      context.fillStyle = colour;
      context.globalAlpha = alpha;
      context.fillRect(offset + at, band, 1, 1);
    }
  }));
  const name = (band) => bands[band] || "first key";
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const at = Math.floor((offsetX / canvas.clientWidth) * slots) - offset;
    const band = Math.floor((offsetY / height) * bands.length);
    const load = columns[at]?.[band];
    canvas.title = load == null ? "" : `${clock(samples[at].time_ms)}, from ${name(band)}: ${count(load)} rows a second`;
  };

  // At most 12 bands are labelled with their first key.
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
  const scale = span("", "0", span("scale"), `${count(maxLoad)} rows a second`);
  const [earliest, latest] = axisLabels(samples, slots);
  const legend = element("div", { class: "legend" }, span("end", earliest), scale, span("end", latest));
  return element("div", { class: "heat" }, keys, canvas, legend);
}
