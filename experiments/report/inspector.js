// Any agent's messages. Who said what to whom is unpacked once; the details only for the rows on show.
const PAGE_ROWS = 20, LISTED_AGENTS = 200, CHAIN_ROWS = 12;
const byName = new Intl.Collator("en", { numeric: true }).compare;

// The sentence, which opens to show every field.
function detailOf([sentence, fields]) {
  const whole = Object.entries(JSON.parse(fields)).filter(([, value]) => value !== null)
    .map(([key, value]) => `${key} ${typeof value === "object" ? JSON.stringify(value) : value}`).join(" · ");
  return make("details", {}, make("summary", {}, sentence), whole);
}

widgets.inspector = (place, log, blocks) => {
  const summed = (deltas) => { let total = 0; return deltas.map((delta) => (total += delta)); };
  const seq = summed(log.seqDelta), ms = summed(log.msDelta), unpacked = new Map();
  const ordered = [...log.agents.keys()].sort((a, b) => byName(log.agents[a], log.agents[b]));
  const search = make("input", { type: "search" }), agent = make("select"), kind = choice(["All", ...log.kinds]);
  const matches = make("span", { className: "note" }), position = make("span", { className: "position" });
  const list = make("div", { className: "list" }), causes = make("div", { className: "causes" });
  const pager = make("input", { type: "range", min: 0, value: 0, ariaLabel: "Position" });
  // Both are on the run's own wall clock.
  const wallMs = (hours) => Math.floor(log.clock.read(hours).wallMs / 1000) * 1000;
  const [since, until] = [0, 1].map(() => make("input", { type: "datetime-local", step: 1 }));
  const span = (fromH, toH) => { since.valueAsNumber = wallMs(fromH); until.valueAsNumber = wallMs(toH); };
  const wholeRun = () => { since.value = until.value = ""; };
  const [back, next] = [["Earlier", -1], ["Later", 1]].map(([text, by]) =>
    make("button", { onclick: () => move(from + by * PAGE_ROWS) }, text));
  const link = (text, onclick) => make("button", { className: "link", onclick }, text);
  // `from` indexes `rows`. `bookmark` is the message that the reader last went to, which a new filter stays at.
  let rows = [], from = 0, bookmark = 0, asked = 0;

  async function line(n) {
    const block = Math.floor(n / log.block), cause = n - log.causeBack[n];
    if (!unpacked.has(block)) unpacked.set(block, unpack(blocks[block]));
    const cells = [`#${seq[n]}`, log.clock.label(ms[n] / HOUR_MS, true),
      ...[log.sender[n], log.receiver[n]].map((who) => link(log.agents[who], () => open(log.agents[who], n))),
      log.kinds[log.kind[n]], detailOf((await unpacked.get(block))[n % log.block]),
      cause === n ? "" : link(`#${seq[cause]} ${log.kinds[log.kind[cause]]}`, () => follow(n))];
    return make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
  }

  async function tabulate(some) {
    const head = ["No.", "Time", "From", "To", "Kind", "Content", "Cause"].map((text) => make("th", {}, text));
    const body = make("tbody", {}, ...await Promise.all(some.map(line)));
    return make("table", { className: "messages" }, make("thead", {}, make("tr", {}, ...head)), body);
  }

  async function follow(n) {
    const chain = [n];
    while (log.causeBack[chain[0]] && chain.length < CHAIN_ROWS) chain.unshift(chain[0] - log.causeBack[chain[0]]);
    causes.replaceChildren(make("h3", {}, `What led to #${seq[n]}`), await tabulate(chain));
    causes.scrollIntoView({ block: "nearest" });
  }

  async function turn() {
    pager.value = from;
    const some = rows.slice(from, from + PAGE_ROWS), mine = ++asked;
    const table = await tabulate(some);
    if (mine !== asked) return;  // A later page was asked for meanwhile.
    list.replaceChildren(table);
    position.textContent = some.length ? `${figure(from + 1)} to ${figure(from + some.length)} of ${figure(rows.length)}`
      : "No messages";
    back.disabled = from === 0;
    next.disabled = from + PAGE_ROWS >= rows.length;
  }

  function move(to) {
    from = Math.max(0, Math.min(to, rows.length - 1));
    bookmark = rows[from] ?? 0;
    return turn();
  }

  function pick() {
    const who = agent.value === "" ? -1 : +agent.value, what = kind.value - 1;
    const [firstMs, lastMs] = [since.valueAsNumber, until.valueAsNumber];  // NaN where empty, which excludes nothing
    const beyond = (wall) => wall < firstMs || wall > lastMs;
    const outside = (n) => (firstMs || lastMs) && beyond(wallMs(ms[n] / HOUR_MS));
    rows = [];
    for (let n = 0; n < seq.length; n++) {
      const theirs = log.sender[n] === who || log.receiver[n] === who;
      if (theirs && (what < 0 || log.kind[n] === what) && !outside(n)) rows.push(n);
    }
    pager.max = Math.max(0, rows.length - 1);
    from = rows.findIndex((n) => n >= bookmark);
    if (from < 0) from = Math.max(0, rows.length - PAGE_ROWS);
    causes.replaceChildren();
    return turn();
  }

  function find() {
    const word = search.value.toLowerCase(), exact = log.agents.indexOf(search.value);
    const found = ordered.filter((n) => n !== exact && log.agents[n].toLowerCase().includes(word));
    if (exact >= 0) found.unshift(exact);
    agent.replaceChildren(...found.slice(0, LISTED_AGENTS).map((n) => new Option(log.agents[n], n)));
    matches.textContent = `${figure(found.length)} ${found.length === 1 ? "agent" : "agents"} found`
      + (found.length > LISTED_AGENTS ? `, ${LISTED_AGENTS} listed; search for the others` : "");
    return pick();
  }

  function open(name, at) {
    bookmark = at;
    search.value = name;
    kind.value = 0;
    find();
  }

  addEventListener("inspect", ({ detail: { ev, fromH, toH } }) => {
    span(fromH, toH);
    open(ev, 0);
    place.closest("section").scrollIntoView();
  });
  const afresh = (then) => () => { bookmark = 0; return then(); };
  search.oninput = afresh(find);
  agent.onchange = since.onchange = until.onchange = afresh(pick);
  kind.onchange = pick;
  pager.oninput = () => move(+pager.value);
  place.append(controls(labelled("Search", search), labelled("Agent", agent), labelled("Kind", kind), matches),
    controls(back, next, pager, position),
    controls(labelled("From", since), labelled("To", until), link("Whole run", () => { wholeRun(); pick(); })), list, causes);
  return find();
};
