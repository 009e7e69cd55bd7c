// Copies a table for a document or a spreadsheet, or saves it as CSV.
const NUMBER = /^[-+]?\d{1,3}(,?\d{3})*(\.\d+)?(e[-+]\d+)?%?$/, INTERVAL = /^[-+]?[\d,.e+-]+%? ± [\d,.e+-]+%?$/;
// As in our own CSV files: a spreadsheet may also start a cell after a semicolon.
const FORMULA = /(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g;
const inert = (text) => (text === "-" || NUMBER.test(text) ? text : text.replace(FORMULA, "$1'"));

function asText(rows, between) {
  const field = (cell) => {
    const text = cell.textContent, isNumber = cell.matches("td.figure") && NUMBER.test(text);
    const plain = isNumber ? text.replaceAll(",", "") : inert(text);
    return /[",;\t\r\n]/.test(plain) ? `"${plain.replaceAll('"', '""')}"` : plain;
  };
  return rows.map((cells) => `${cells.map(field).join(between)}\r\n`).join("");
}

// Row by row. The parts of a wide table are joined again, without the columns that each repeats.
const cellsOf = (parts, repeated) => [...parts[0].rows].map((_, row) =>
  parts.flatMap((part, n) => [...part.rows[row].cells].slice(n && repeated)));

// With its own styles, since the page's do not travel.
function asHtml(table) {
  const copy = table.cloneNode(true);
  copy.style.borderCollapse = "collapse";
  for (const cell of copy.querySelectorAll("th, td")) {
    if (!INTERVAL.test(cell.textContent)) cell.textContent = inert(cell.textContent);
    const textAlign = cell.matches(".figure") ? "right" : "left";
    Object.assign(cell.style, { textAlign, border: "1px solid #b9c2cc", padding: "2px 8px" });
  }
  return copy.outerHTML;
}

function offerTable(table) {
  const section = table.closest("section"), whole = table.closest(".table"), all = [...section.querySelectorAll(".table")];
  const name = fileName(`${section.querySelector("h2").textContent} ${all.length > 1 ? all.indexOf(whole) + 1 : ""}`);
  const copy = () => {
    document.addEventListener("copy", (event) => {
      event.clipboardData.setData("text/html", asHtml(table));
      event.clipboardData.setData("text/plain", asText(cellsOf([table]), "\t"));
      event.preventDefault();
    }, { once: true });
    document.execCommand("copy");  // Unlike navigator.clipboard, it works wherever the file is opened.
  };
  const download = () => {
    // The mark tells Excel that it is UTF-8.
    const href = URL.createObjectURL(new Blob(["\ufeff", asText(cellsOf([...whole.querySelectorAll("table")], whole.dataset.repeated), ",")], { type: "text/csv" }));
    make("a", { href, download: `${name}.csv` }).click();
  };
  const button = (text, onclick) => make("button", { className: "link", onclick }, text);
  const buttons = [button("Copy", copy), ...(table.parentElement.nextSibling ? [] : [button("Save as CSV", download)])];
  table.parentElement.after(make("div", { className: "offer" }, ...buttons));
}
