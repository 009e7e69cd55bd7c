// Plotly charts. Those over time share one zoom.
const COLOURS = { blue: "#1f6fb2", orange: "#d9822b", green: "#2c8a5b", red: "#c0362c", ink: "#1c2733" };
const timePlots = new Map();
let zoomH = null;

// Plotly reads tags, entities and %{templates} in its labels.
const literal = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);

function draw(plot, traces, layout) {
  const axis = (own = {}) => ({ gridcolor: "#e9edf1", zerolinecolor: "#b9c2cc", automargin: true,
    ticklabelstandoff: 5, ...own, title: { standoff: 10, ...own.title } });
  const config = { responsive: true, displaylogo: false, doubleClick: "autosize", showTips: false,
    modeBarButtons: [[{ name: "save", title: "Save as SVG", icon: Plotly.Icons.camera, click: save }]] };
  plot.style.height = `${layout.height}px`;
  return Plotly.react(plot, traces, {
    margin: { l: 72, r: 20, t: 34, b: 44 },
    font: { family: "system-ui, sans-serif", size: 12, color: COLOURS.ink },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1, align: "left", bgcolor: "#fff" },
    ...layout,
    xaxis: axis(layout.xaxis),
    yaxis: axis({ exponentformat: "none", separatethousands: true, ...layout.yaxis }),
  }, config);
}

// The chart's own heading, or else its section and what it plots.
function titleOf(plot) {
  const place = plot.closest("[data-widget]"), before = place.previousElementSibling;
  const section = place.closest("section").querySelector("h2").textContent;
  const own = before?.tagName === "H3" ? before.textContent : plot.querySelector(".ytitle")?.textContent;
  return own ? `${section}: ${own}` : section;
}

function save(plot) {
  const text = titleOf(plot), { margin, height } = plot.layout, headroom = 56;
  const title = { text: literal(text), subtitle: { text: literal(document.title) }, x: 0.01, y: 1, yanchor: "top",
    pad: { t: 22 }, font: { size: 15 } };
  const layout = { ...structuredClone(plot.layout), title, margin: { ...margin, t: margin.t + headroom } };
  return Plotly.downloadImage({ data: plot.data, layout },
    { format: "svg", filename: fileName(text), width: plot.clientWidth, height: height + headroom });
}

// A chart is drawn to a width in pixels, so each is drawn again for the paper, and again for the screen.
function fitCharts(printing) {
  document.body.classList.toggle("printing", printing);
  for (const plot of document.querySelectorAll(".js-plotly-plot")) {
    const change = { width: printing ? plot.clientWidth : null, height: parseInt(plot.style.height) };
    Plotly.relayout(plot, { ...change, ...(timePlots.has(plot) && timeTicks(plot)) });
  }
}
addEventListener("beforeprint", () => fitCharts(true));
addEventListener("afterprint", () => fitCharts(false));

function timeTicks(plot) {
  const { tickvals, ticktext } = timeAxis(plot, timePlots.get(plot));
  return { "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext };
}

function timeAxis(plot, clock) {
  const range = zoomH ? [...zoomH] : [0, clock.endH];
  return { range, ...clock.ticks(...range, Math.max(2, (plot.clientWidth - 90) / 62)) };
}

async function drawOverTime(plot, clock, traces, layout) {
  const xaxis = { ...timeAxis(plot, clock), title: { text: literal(`Time, ${clock.zone}`) }, zeroline: false,
    tickangle: 0, unifiedhovertitle: { text: " " }, spikethickness: 1 };
  await draw(plot, traces, { ...layout, xaxis, yaxis: { ...layout.yaxis, fixedrange: true } });
  if (timePlots.has(plot)) return;
  timePlots.set(plot, clock);
  plot.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change || "xaxis.autorange" in change)) return;
    zoomH = change["xaxis.autorange"] ? null : [...plot.layout.xaxis.range];
    for (const [other, own] of timePlots) {
      Plotly.relayout(other, { "xaxis.range": timeAxis(other, own).range, ...timeTicks(other) });
    }
  });
}

// A step is two points just inside its ends, so a gap leaves its neighbours whole and a hover finds the right step.
function drawSteps(plot, clock, given, layout) {
  const count = Math.round(clock.endH / clock.stepH), twice = (values) => values.flatMap((value) => [value, value]);
  const x = Array.from({ length: 2 * count }, (_, n) => ((n >> 1) + (n % 2 ? 0.999 : 0.001)) * clock.stepH);
  const traces = given.map(({ steps, band, level, ...trace }) => {
    if (steps) return { x, y: twice(steps), mode: "lines", ...trace };
    const shape = band ? { ...outline(x, ...band.map(twice)), fill: "toself", mode: "none" }
      : { x: [0, clock.endH], y: [level, level], mode: "lines" };
    return { hoverinfo: "skip", ...shape, ...trace };
  });
  const text = twice(Array.from({ length: count }, (_, step) => `Step from ${clock.label(step * clock.stepH)}`));
  const heading = { x, y: x.map(() => 0), text, yaxis: "y2", mode: "lines", line: { width: 0 }, showlegend: false,
    hovertemplate: "<b>%{text}</b><extra></extra>" };
  return drawOverTime(plot, clock, [heading, ...traces], { hovermode: "x unified", showlegend: traces.length > 1,
    yaxis2: { overlaying: "y", visible: false, fixedrange: true }, ...layout });
}

// One polygon for each unbroken stretch.
function outline(xs, low, high) {
  const x = [], y = [];
  for (let from = 0, to = 0; from < xs.length; from = ++to) {
    while (to < xs.length && low[to] !== null) to++;
    for (let n = from; n < to; n++) { x.push(xs[n]); y.push(low[n]); }
    for (let n = to - 1; n >= from; n--) { x.push(xs[n]); y.push(high[n]); }
    x.push(null);
    y.push(null);
  }
  return { x, y };
}

widgets.chart = (place, { traces, layout, clock }) => {
  const plot = place.appendChild(make("div"));
  return clock ? drawSteps(plot, clock, traces, layout) : draw(plot, traces, layout);
};
