// Any agent's messages. Who said what to whom is unpacked once; the details only for the rows on show.
const PAGE_ROWS = 20, LISTED_AGENTS = 200, CHAIN_ROWS = 12;
const byName = new Intl.Collator("en", { numeric: true }).compare;

function detailOf(text) {
  const entries = Object.entries(JSON.parse(text)).filter(([, value]) => value !== null);
  const words = (value, most) => {
    if (typeof value !== "object" || value === null) return String(value);
    const parts = Array.isArray(value) ? value : Object.entries(value).map(([key, own]) => `${key}: ${own}`);
    return `[${parts.slice(0, most).join(", ")}${parts.length > most ? ", …" : ""}]`;
  };
  const [brief, whole] = [2, Infinity].map((most) =>
    entries.map(([key, value]) => `${key} ${words(value, most)}`).join(" · "));
  return brief === whole ? brief : make("details", {}, make("summary", {}, brief), whole);
}

widgets.inspector = (place, log, blocks) => {
  const summed = (deltas) => { let total = 0; return deltas.map((delta) => (total += delta)); };
  const seq = summed(log.seqDelta), ms = summed(log.msDelta), unpacked = new Map();
  const ordered = [...log.agents.keys()].sort((a, b) => byName(log.agents[a], log.agents[b]));
  const search = make("input", { type: "search" }), agent = make("select"), kind = choice(["All", ...log.kinds]);
  const matches = make("span", { className: "note" }), position = make("span", { className: "position" });
  const list = make("div", { className: "list" }), causes = make("div", { className: "causes" });
  const pager = make("input", { type: "range", min: 0, value: 0, ariaLabel: "Page" });
  const [back, next] = [["Earlier", -1], ["Later", 1]].map(([text, by]) =>
    make("button", { onclick: () => { pager.value = +pager.value + by; turn(); } }, text));
  const link = (text, onclick) => make("button", { className: "link", onclick }, text);
  let rows = [], asked = 0;

  async function line(n) {
    const block = Math.floor(n / log.block), cause = n - log.causeBack[n];
    if (!unpacked.has(block)) unpacked.set(block, unpack(blocks[block]));
    const cells = [`#${seq[n]}`, log.clock.label(ms[n] / HOUR_MS, true),
      ...[log.sender[n], log.receiver[n]].map((who) => link(log.agents[who], () => open(log.agents[who]))),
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
    const from = pager.value * PAGE_ROWS, some = rows.slice(from, from + PAGE_ROWS), mine = ++asked;
    const table = await tabulate(some);
    if (mine !== asked) return;  // A later page was asked for meanwhile.
    list.replaceChildren(table);
    position.textContent = some.length ? `${figure(from + 1)} to ${figure(from + some.length)} of ${figure(rows.length)}`
      : "No messages";
    back.disabled = from === 0;
    next.disabled = from + PAGE_ROWS >= rows.length;
  }

  function pick() {
    const who = agent.value === "" ? -1 : +agent.value, what = kind.value - 1;
    rows = [];
    for (let n = 0; n < seq.length; n++) {
      if ((log.sender[n] === who || log.receiver[n] === who) && (what < 0 || log.kind[n] === what)) rows.push(n);
    }
    Object.assign(pager, { max: Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1), value: 0 });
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

  function open(name) {
    search.value = name;
    kind.value = 0;
    find();
  }

  addEventListener("inspect", ({ detail }) => { open(detail); place.closest("section").scrollIntoView(); });
  search.oninput = find;
  agent.onchange = kind.onchange = pick;
  pager.oninput = turn;
  place.append(controls(labelled("Search", search), labelled("Agent", agent), labelled("Kind", kind), matches),
    controls(back, next, pager, position), list, causes);
  return find();
};
