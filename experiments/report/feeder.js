// The one-line diagram and its time slider.
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// One scale for the whole run, so that a colour means the same in every step.
function voltageScale([lower, upper]) {
  const low = lower >= 0.8 ? lower : Math.min(0.8, upper - 0.1), high = Math.max(Math.min(upper, 1.2), low + 0.01);
  const middle = low < 1 && 1 < high ? 1 : (low + high) / 2;
  const levels = [low, (low + middle) / 2, middle, (middle + high) / 2, high];
  const colours = [[192, 40, 34], [240, 190, 80], [31, 130, 170], [110, 100, 200], [110, 20, 120]];
  const colour = (pu) => {
    const n = Math.max(0, Math.min(3, levels.findLastIndex((level) => level <= pu)));
    const share = Math.max(0, Math.min(1, (pu - levels[n]) / (levels[n + 1] - levels[n])));
    return `rgb(${colours[n].map((part, c) => Math.round(part + share * (colours[n + 1][c] - part)))})`;
  };
  const bar = make("div");
  bar.style.background = `linear-gradient(to right, ${levels.map(colour)})`;
  const marks = make("div", {}, ...levels.map((pu) => make("span", {}, String(+pu.toFixed(3)))));
  return { colour, legend: make("div", { className: "scale" }, bar, marks) };
}

// Draws the main network to this width, or a street small, and puts each bus's mark in `marks`.
function drawPanel({ members, places, parents, ties, title }, buses, sources, marks, width, height) {
  const [columns, rows] = [0, 1].map((axis) => places.reduce((most, at) => Math.max(most, at[axis]), 1));
  const [dx, dy] = title ? [16, 14] : [Math.max(9, Math.min(70, width / columns)), Math.max(9, Math.min(56, height / rows))];
  const [left, top, across, down] = title ? [8, 9, 16, 18] : [24, 32, 70, 56];
  const radius = Math.min(10, 0.42 * Math.min(dx, dy)), at = places.map(([c, r]) => [left + c * dx, top + r * dy]);
  const size = { width: columns * dx + across, height: rows * dy + down };
  const svg = shape("svg", { class: "diagram", ...size, viewBox: `0 0 ${size.width} ${size.height}`, role: "img",
    "aria-label": `One-line diagram of ${title ?? "the feeder"}` });
  const tree = parents.map((parent, n) => (parent < 0 ? "" : `M${at[parent]}V${at[n][1]}H${at[n][0]}`));
  const bows = ties.map(([a, b]) =>
    `M${at[a]}Q${(at[a][0] + at[b][0] + dx) / 2},${(at[a][1] + at[b][1] + dy) / 2} ${at[b]}`);
  svg.append(shape("path", { d: tree.join("") }), shape("path", { class: "tie", d: bows.join("") }));
  at.forEach(([x, y], n) => {
    const bus = members[n], box = { x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius };
    const room = Math.floor(dx / 7), own = buses[bus].replace(/^bus[ _-]?(?=.)/i, "");
    const name = own.length > room ? `…${own.slice(1 - room)}` : own; // Names differ at their ends.
    if (dx >= 24 && dy >= 30) svg.append(shape("text", { x: x + 4, y: y - radius - 4 }, name));
    const rx = sources.includes(bus) ? 0 : radius;
    marks[bus] = svg.appendChild(shape("rect", { ...box, rx, class: "bus" }, shape("title", {})));
  });
  return title ? make("div", {}, title, svg) : svg;
}

widgets.feeder = (place, { clock, buses, busOf, phases, primary, panels, sources, steps, first, vmPu, evKw, limitsPu }) => {
  const marks = Array(buses.length), width = place.clientWidth - 90, height = panels.length > 1 ? 240 : 570;
  const [main, ...streets] = panels.map((panel) => drawPanel(panel, buses, sources, marks, width, height));
  const scale = voltageScale(limitsPu), when = make("span", { className: "when" }), lowest = make("span");
  const slider = make("input", { type: "range", min: 0, max: steps.length - 1, value: first, ariaLabel: "Time" });
  const phase = make("select", { ariaLabel: "Phase" }, make("option", { value: "" }, "All phases"),
    ...[...new Set(primary)].sort().map((name) => make("option", { value: name }, `Phase ${name}`)));
  const nodesOf = buses.map(() => []), shown = (n) => !phase.value || primary[n] === phase.value;
  busOf.forEach((bus, n) => nodesOf[bus].push(n));
  const onPhase = (n) => (!phases ? "" : phases[n] === primary[n] ? `, phase ${phases[n]}`
    : `, service conductor ${phases[n]} on phase ${primary[n]}`);
  const least = (nodes, score) => nodes.reduce((best, n) => (score(n) < score(best) ? n : best), nodes[0]);
  slider.oninput = phase.onchange = () => {
    const pu = vmPu[slider.value], kw = evKw[slider.value];
    slider.ariaValueText = when.textContent = `Step from ${clock.label(steps[slider.value] * clock.stepH)}`;
    const room = (n) => Math.min(pu[n] - limitsPu[0], limitsPu[1] - pu[n]);
    marks.forEach((mark, bus) => {
      const own = nodesOf[bus].filter(shown), solved = own.length > 0 && pu[own[0]] !== null;
      // The phase that is outside a limit, or else the one farthest from 1 pu.
      const tightest = least(own, room), outside = solved && room(tightest) < -1e-6;
      const worst = outside ? tightest : least(own, (n) => -Math.abs(pu[n] - 1));
      mark.setAttribute("fill", solved ? scale.colour(pu[worst]) : own.length ? "#b9c2cc" : "#eef1f4");
      mark.classList.toggle("outside", outside);
      mark.firstChild.textContent = nodesOf[bus].map((n) => `Bus ${buses[bus]}${onPhase(n)}: `
        + `${pu[n] === null ? "no solution" : `${pu[n].toFixed(4)} pu`}, EVs ${figure(kw[n], 1)} kW`).join("\n");
    });
    const worst = least([...pu.keys()].filter(shown), (n) => pu[n]);
    lowest.textContent = pu.includes(null) ? "The power flow has no solution in this step."
      : `Lowest: ${pu[worst].toFixed(4)} pu at bus ${buses[busOf[worst]]}${onPhase(worst)}`;
  };
  place.append(controls(when, slider, ...(phases ? [phase] : [])),
    make("div", { className: "scroll tall" }, main, make("div", { className: "streets" }, ...streets)),
    controls("Voltage, pu", scale.legend, lowest));
  slider.oninput();
};
