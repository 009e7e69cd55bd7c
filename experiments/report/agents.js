// The aggregators' chart and the timeline of sessions.
const TIMELINE_ROWS = 200;

widgets.aggregators = (place, { clock, names, kw }) => {
  const which = choice(["All, summed", ...names]), plot = make("div");
  place.append(controls(labelled("Aggregator", which)), plot);
  which.onchange = () => {
    const [request, allocation, use, mean] = kw[which.value];
    const traces = [
      { name: "Mean use", steps: mean, line: { width: 0 }, fill: "tozeroy", fillcolor: "rgba(31,111,178,0.22)" },
      { name: "Request", steps: request, line: { color: COLOURS.orange, width: 1.8 } },
      { name: "Allocation", steps: allocation, line: { color: COLOURS.green, width: 2.4 } },
      { name: "Use", steps: use, line: { color: COLOURS.ink, width: 1.4, dash: "dot" } },
    ];
    const yaxis = { title: { text: "Power, kW" }, hoverformat: ",.1f" };
    return drawSteps(plot, clock, traces, { height: 340, yaxis });
  };
  return which.onchange();
};

widgets.sessions = async (place, data) => {
  const { clock, stretches } = data, names = [...new Set(data.aggregator)].sort(byName);
  const which = choice(["All", ...names]), search = make("input", { type: "search" });
  const onlyShort = make("input", { type: "checkbox" }), count = make("span", { className: "note" });
  const plot = make("div");
  place.append(controls(labelled("Aggregator", which), labelled("EV or session", search),
    labelled(onlyShort, "Only those left short"), count), plot);

  const evenly = (rows, most) => rows.length <= most ? rows
    : Array.from({ length: most }, (_, n) => rows[Math.floor((n * rows.length) / most)]);
  const story = (n) => [
    `${data.session[n]} (EV ${data.ev[n]}) at bus ${data.bus[n]}`,
    `${clock.label(data.arrival[n])} to ${data.departure[n] > clock.endH + 1e-6 ? "after the end of the run"
      : clock.label(data.departure[n])}`,
    `${figure(data.delivered_kwh[n], 2)} of ${figure(data.requested_kwh[n], 2)} kWh`,
    `Cost ${figure(data.cost[n], 2)} ${data.currency}, wait ${figure(data.wait_h[n], 2)} h`,
  ].map(literal).join("<br>");

  function show() {
    const word = search.value.toLowerCase(), name = names[which.value - 1];
    const found = [...data.session.keys()].filter((n) => (name === undefined || data.aggregator[n] === name)
      && (data.short[n] || !onlyShort.checked) && `${data.session[n]}\n${data.ev[n]}`.toLowerCase().includes(word));
    const rows = evenly(found, TIMELINE_ROWS), short = found.filter((n) => data.short[n]).length;
    count.textContent = (rows.length < found.length ? `${rows.length} drawn, spread evenly, of ` : "")
      + `${figure(found.length)} found; ${figure(short)} left short`;
    const height = Math.max(180, Math.min(600, 14 * rows.length)), width = Math.min(9, (0.7 * height) / rows.length);
    const [stay, shortStay, ...power] = [["Plugged in", "#d5dbe1"], ["Plugged in, left short", "#ee9d94"],
      ["Reduced power", "#6db8e8"], ["Full power", "#14508a"], ["Discharging", COLOURS.orange],
    ].map(([name, color]) => ({ name, x: [], y: [], mode: "lines", hoverinfo: "skip", line: { color, width } }));
    const add = (trace, from, to, y) => { trace.x.push(from, to, null); trace.y.push(y, y, null); };
    const lines = new Map(rows.map((n, line) => [n, line]));
    for (const [n, line] of lines) {
      add(data.short[n] ? shortStay : stay, data.arrival[n], Math.min(data.departure[n], clock.endH), line);
    }
    stretches.row.forEach((n, s) => {
      if (lines.has(n)) add(power[stretches.style[s]], stretches.start[s], stretches.end[s], lines.get(n));
    });
    const starts = { x: rows.map((n) => data.arrival[n]), y: [...rows.keys()], text: rows.map(story), customdata: rows,
      mode: "markers", marker: { size: width + 1, color: COLOURS.ink }, hoverinfo: "text", showlegend: false };
    const yaxis = { title: { text: "Sessions, by arrival" }, range: [rows.length, -1], showticklabels: false,
      showgrid: false, zeroline: false };
    return drawOverTime(plot, clock, [stay, shortStay, ...power, starts],
      { height: height + 90, hovermode: "closest", hoverdistance: 60, showlegend: true, yaxis });
  }

  which.onchange = search.oninput = onlyShort.onchange = show;
  await show();
  plot.on("plotly_click", ({ points: [{ customdata: n }] }) => {
    const detail = { ev: data.ev[n], fromH: data.arrival[n], toH: data.departure[n] };
    dispatchEvent(new CustomEvent("inspect", { detail }));
  });
};
