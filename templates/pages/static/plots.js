// Draws a figure, as views/figures/model.py describes it, with Plotly.
const MARKERS = {
  dot: ["circle", 6], ring: ["circle-open", 18], x: ["x-thin", 9], cross: ["cross-thin", 12],
  star: ["star", 15], "triangle-right": ["triangle-right", 13],
};
const LEGEND_GROWTH_PX = 150; // what a legend may take from the panels before the figure grows
const LEGEND_SLACK_PX = 45; // a smaller misfit is not worth drawing again
const AXIS = {
  showline: true, mirror: true, linecolor: "#8a93a0", ticks: "outside", gridcolor: "#edf0f3",
  zeroline: false, automargin: true, exponentformat: "power", minexponent: 5,
};
let loading = null;

function loadPlotly() {
  loading ??= new Promise((onload, reject) => {
    const script = Object.assign(document.createElement("script"), { onload, src: "/plotly.js" });
    script.onerror = () => {
      loading = null; // so that the next call asks again
      script.remove();
      reject(new Error("The plotting script did not arrive."));
    };
    document.head.append(script);
  });
  return loading;
}

// Plotly reads tags and entities in any text that it is given.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const folded = (text, width) =>
  (text.match(new RegExp(`.{1,${width}}(\\s|$)|.{1,${width}}`, "g")) ?? []).map(plain).join("<br>");
const bars = (lengths, color) =>
  lengths && { symmetric: false, arrayminus: lengths[0], array: lengths[1], color, thickness: 1, width: 3 };

function links(trace) {
  const [x, y, size] = [[], [], []];
  for (let i = 0; i < trace.x.length; i += 3) {
    for (const [from, to] of [[trace.x, x], [trace.y, y]]) {
      to.push(from[i], from[i] + 0.65 * (from[i + 1] - from[i]), from[i + 1], null);
    }
    size.push(0, 10, 0, 0);
  }
  const marker = { symbol: "arrow", angleref: "previous", size, color: trace.colour, opacity: 1, line: { width: 0 } };
  return { x, y, marker, mode: "lines+markers", line: { color: trace.colour, width: 1 }, hoverinfo: "skip" };
}

function band(trace) {
  const [below, above] = trace.y_bars;
  const known = trace.x.map((_, i) => i).filter((i) => above[i] !== null);
  const outline = [...known.map((i) => [i, above[i]]), ...known.reverse().map((i) => [i, -below[i]])];
  return {
    x: outline.map(([i]) => trace.x[i]),
    y: outline.map(([i, offset]) => trace.y[i] + offset),
    mode: "none", fill: "toself", fillcolor: `${trace.colour}33`, hoverinfo: "skip", showlegend: false,
  };
}

function marks(trace) {
  const { x, y, colour } = trace;
  const text = x.map((_, i) => [trace.rungs?.[i]?.split("/")[1], trace.notes?.[i]]
    .filter(Boolean).map((part) => `<br>${folded(part, 50)}`).join(""));
  const common = { x, y, text, customdata: trace.rungs?.map((id) => id && `/${encodeURIComponent(trace.id_kind)}/${id}`), textposition: "none",
    hovertemplate: "%{x:.5~g}, %{y:.5~g}%{text}<extra>%{fullData.name}</extra>" };
  const line = { color: colour, dash: trace.dash, width: 1.5 };
  if (trace.kind === "curve") return { ...common, line, mode: "lines" };
  if (trace.kind === "bars") {
    return { ...common, type: "bar", marker: { color: colour }, error_y: bars(trace.y_bars, "#222") };
  }
  const [symbol, size] = MARKERS[trace.marker] ?? [trace.marker, 10];
  const color = trace.hollow?.map((hollow) => (hollow ? "#fff" : colour)) ?? colour;
  return {
    ...common, line, mode: trace.dash ? "lines+markers" : "markers",
    marker: { symbol, size, color, line: { color: colour, width: 1.5 } },
    error_x: bars(trace.x_bars, colour), error_y: bars(trace.y_bars, colour),
  };
}

// Makes room for a legend of this height. Gives the figure's height, and the most for the legend,
// beyond which Plotly would hide entries.
function makeRoom(target, legendPx) {
  const height = Math.max(330, 70 + 140 * target.dataset.panels) + legendPx;
  target.dataset.legendPx = legendPx;
  target.style.height = `${height}px`;
  return [height, legendPx + LEGEND_GROWTH_PX];
}

function guessLegendPx(labels, widthPx) {
  const entryPx = 50 + 7 * Math.max(...labels.map((label) => label.length));
  const rows = entryPx > widthPx ? 2 * labels.length : Math.ceil(labels.length / Math.floor(widthPx / entryPx));
  return 10 + 19 * rows;
}

// A legend's height is known only once it is drawn, and changes with the window's width.
async function fitLegend(target) {
  const legendPx = Math.ceil(target.querySelector(".legend .bg")?.getAttribute("height") ?? 0);
  if (Math.abs(legendPx - target.dataset.legendPx) <= LEGEND_SLACK_PX) return;
  const [height, maxheight] = makeRoom(target, legendPx);
  await Plotly.relayout(target, { height, "legend.maxheight": maxheight });
  await fitLegend(target);
}

export async function draw(target, figure) {
  await loadPlotly();
  const count = figure.panels.length;
  const unnamed = new Set(figure.legend);
  const letters = Math.max(30, Math.floor((target.clientWidth - 60) / 7.5)); // in a row of the legend
  const entry = (label) => {
    const showlegend = unnamed.delete(label);
    return { name: folded(label, letters), legendgroup: label, showlegend };
  };
  const layout = {
    uirevision: "kept", // so that new data leaves the zoom alone
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
    margin: { l: 62, r: 10, t: 26, b: 46 },
    legend: { orientation: "h", x: 0, xref: "container", y: 0, yref: "container", yanchor: "bottom", tracegroupgap: 0, traceorder: "normal" },
    hovermode: "closest",
    bargap: 0.3,
    xaxis: { ...AXIS, range: figure.limits ?? undefined, title: { text: plain(figure.x.label), standoff: 6 }, anchor: count > 1 ? `y${count}` : "y", mirror: "all" },
  };
  const counts = figure.x.integer ? figure.panels[0].traces.flatMap((trace) => trace.x) : [];
  if (counts.length && Math.max(...counts) - Math.min(...counts) < 12) layout.xaxis.dtick = 1;
  if (figure.x.ticks) Object.assign(layout.xaxis, { showgrid: true, tickvals: figure.x.ticks.map(([place]) => place), ticktext: figure.x.ticks.map(([, name]) => plain(name)) });
  const data = figure.panels.flatMap((panel, i) => {
    const number = i ? i + 1 : "";
    const domain = [1 - (i + 1) / count + (i < count - 1 ? 0.03 : 0), 1 - i / count];
    layout[`yaxis${number}`] = { ...AXIS, domain, range: panel.limits ?? undefined, title: { text: folded(panel.y.label, count > 1 ? 19 : 38), standoff: 6, font: { size: count > 2 ? 11 : 13 } } };
    return panel.traces.flatMap((trace) => {
      trace.x_bars ??= trace.x_error && [trace.x_error, trace.x_error];
      trace.y_bars ??= trace.y_error && [trace.y_error, trace.y_error];
      const own = { yaxis: `y${number}`, ...entry(trace.legend) };
      if (trace.kind === "links") return [{ ...own, ...links(trace) }];
      const around = trace.kind === "curve" && trace.y_bars ? [{ ...own, ...band(trace) }] : [];
      return [...around, { ...own, ...marks(trace) }];
    });
  });
  layout.shapes = figure.spans.map((span) => ({
    ...entry(span.label), type: "rect", x0: span.start, x1: span.end, yref: "paper", y0: 0, y1: 1,
    fillcolor: span.colour, opacity: 0.2, layer: "below", line: { color: span.colour, width: 2 },
  }));
  layout.showlegend = true;
  if (figure.legend_note) layout.legend.title = { text: figure.legend_note, side: "top" };
  target.dataset.panels = count;
  const guess = guessLegendPx(figure.legend, target.clientWidth);
  [layout.height, layout.legend.maxheight] = makeRoom(target, Number(target.dataset.legendPx ?? guess));
  const first = !target.data;
  await Plotly.react(target, data, layout, {
    responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  });
  await fitLegend(target);
  if (first) {
    target.on("plotly_afterplot", () => fitLegend(target));
    target.on("plotly_click", ({ points: [point] }) => {
      if (point.customdata) location.assign(location.origin + point.customdata);
    });
  }
}
