"use strict";
// Fills each [data-widget] by `widgets[kind](place, data, blocks)`. Users' text enters the page only as text nodes.
const widgets = {};
const HOUR_MS = 3600e3;

async function unpack(block) {
  const text = atob(block.textContent), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const controls = (...children) => make("div", { className: "controls" }, ...children);
const labelled = (text, input) => make("label", {}, text, " ", input);
const choice = (names) => make("select", {}, ...names.map((name, n) => new Option(name, n)));
const figure = (value, digits = 0) =>
  value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const fileName = (text) => text.toLowerCase().match(/[\p{L}\p{N}]+/gu)?.join("-").slice(0, 100) ?? "untitled";

// Hours from the start of the run, read on the run's own wall clock.
class Clock {
  static MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

  constructor(data) { Object.assign(this, data); }

  read(hours) {
    const ms = Math.round(this.startMs + hours * HOUR_MS);
    const [, offsetMs, zone] = this.offsets.findLast(([from]) => from <= ms) ?? this.offsets[0];
    const wall = new Date(ms + offsetMs), day = `${wall.getUTCDate()} ${Clock.MONTHS[wall.getUTCMonth()]}`;
    return { wallMs: ms + offsetMs, day, time: wall.toISOString().slice(11, 19), zone };
  }

  label(hours, seconds = false) {
    const { day, time, zone } = this.read(hours);
    return `${day} ${seconds ? time : time.slice(0, 5)} ${zone}`;
  }

  // At most about `most` ticks, on round times of the wall clock.
  ticks(fromH, toH, most) {
    const minutes = ((toH - fromH) * 60) / most;
    const gap = [1, 5, 15, 30, 60, 120, 180, 360, 720].find((m) => m >= minutes) ?? Math.ceil(minutes / 1440) * 1440;
    const strideMs = Math.min(gap, 15) * 60e3, tickvals = [], ticktext = [];
    let ms = Math.ceil((this.startMs + Math.max(fromH, 0) * HOUR_MS) / strideMs) * strideMs, before = "";
    for (; ms <= this.startMs + Math.min(toH, this.endH) * HOUR_MS; ms += strideMs) {
      const hours = (ms - this.startMs) / HOUR_MS, { wallMs, day, time, zone } = this.read(hours);
      if (wallMs % (gap * 60e3)) continue;
      const date = this.offsets.length > 1 ? `${day} ${zone}` : day;
      tickvals.push(hours);
      ticktext.push(gap >= 1440 ? day : time.slice(0, 5) + (date === before ? "" : `<br>${date}`));
      before = date;
    }
    return { tickvals, ticktext };
  }
}

addEventListener("DOMContentLoaded", async () => {
  document.querySelectorAll(".table table").forEach(offerTable);
  for (const place of document.querySelectorAll("[data-widget]")) {
    try {
      const [first, ...blocks] = place.children, data = await unpack(first);
      if (data.clock) data.clock = new Clock(data.clock);
      await widgets[place.dataset.widget](place, data, blocks);
    } catch (error) {
      console.error(error);
      place.append(make("p", { className: "bad" }, `This part could not be drawn: ${error}`));
    }
  }
  document.body.dataset.ready = "true";
});
