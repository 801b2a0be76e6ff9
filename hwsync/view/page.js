"use strict";

const template = /* template */ {};
const LEAST_PERIOD_MS = 200;
// The browser may share its machine with the run: the fewer cores, the longer it rests.
const REST_SHARE = 6 / (navigator.hardwareConcurrency || 2);
const LONGEST_REST_MS = 1500;
const RETRY_MS = 1000;
const QUIET_MS = 5000;
const $ = (id) => document.getElementById(id);

// The choices stand in the address, so that a reload keeps them.
const choices = new URLSearchParams(location.hash.slice(1));
const inSight = new Set(["scene", "links", "levels", "channel"]);
let frame = {}; // the last that came
let seen = ""; // its version, or "" to be sent it again
let cameAt = 0;
let paused = choices.has("at");
let position = Number(choices.get("at")) || 0;
let turnedAt = 0; // when the replay last advanced
let dragging = false;
let wake = () => {};

function choose(key, value) {
  if (value === null) choices.delete(key);
  else choices.set(key, value);
  history.replaceState(null, "", `#${choices}`);
  refresh();
}

function refresh() {
  seen = "";
  wake();
}

function setPaused(now) {
  paused = now;
  turnedAt = performance.now();
  $("pause").textContent = paused ? "Play" : "Pause";
  choose("at", paused && frame.state === "replay" ? Math.floor(position) : null);
}

function setState(text, style) {
  $("state").textContent = text;
  $("state").className = style;
}

function showState() {
  const quiet_s = Math.round((performance.now() - cameAt) / 1000);
  if (frame.state === "waiting") setState("waiting for the first snapshot", "ambiguous");
  else if (frame.state === "ended") setState("ended; hwsync view replays it", "undetermined");
  else if (frame.state === "replay") setState("replay", "undetermined");
  else if (paused) setState("paused; the run goes on", "ambiguous");
  else if (quiet_s * 1000 >= QUIET_MS) setState(`no snapshot for ${quiet_s} s`, "ambiguous");
  else setState("live", "ok");
}

async function drawPanel(name, caption, figures) {
  const plots = $(name).querySelector(".plots");
  $(name).querySelector(".caption").textContent = caption;
  while (plots.children.length > figures.length) {
    Plotly.purge(plots.lastElementChild);
    plots.lastElementChild.remove();
  }
  while (plots.children.length < figures.length) plots.append(document.createElement("div"));
  for (const [number, { data, layout }] of figures.entries()) {
    const plot = plots.children[number];
    const fresh = !plot.layout;
    const reset = layout.scene ? "resetCameraLastSave3d" : "resetScale2d";
    const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", reset]] };
    const size = { width: plot.clientWidth, height: plot.clientHeight };
    const margin = { t: 30, b: 40, r: 12, ...layout.margin };
    // One `uirevision` keeps the user's zoom and camera from frame to frame.
    await Plotly.react(plot, data, { ...layout, ...size, margin, template, uirevision: 1 }, config);
    if (fresh && name === "links") {
      plot.on("plotly_click", ({ points: [{ x, y }] }) => {
        choose("link", JSON.stringify([plot.layout.meta.rx[y], plot.layout.meta.tx[x]]));
      });
    }
  }
}

function fillSelect(select, names, chosen) {
  if ([...select.options].map((option) => option.value).join("\0") !== names.join("\0")) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  if (select.value !== chosen) select.value = chosen;
}

async function draw() {
  $("source").textContent = frame.source;
  document.title = `hwsync ${frame.source}`;
  document.querySelector("main").hidden = !frame.panels;
  $("title").textContent = frame.title ?? "";
  if (!frame.panels) return;
  $("position").hidden = frame.state !== "replay";
  if (frame.state === "replay" && !paused) $("position").value = frame.position;
  fillSelect($("rx"), frame.names, frame.link?.[0]);
  fillSelect($("tx"), frame.names, frame.link?.[1]);
  $("tables").innerHTML = frame.tables; // the server has escaped all text in it
  // A remark that comes and goes must not shake what is below it.
  $("tables").style.minHeight = `${Math.min($("tables").offsetHeight, 400)}px`;
  for (const [name, panel] of Object.entries(frame.panels)) await drawPanel(name, ...panel);
  Object.assign(document.body.dataset, { state: "drawn", shown: frame.index });
}

// A replay keeps the recording's pace, and passes over the snapshots that there is no time for.
function advance() {
  const now = performance.now();
  if (frame.state === "replay" && !paused) {
    position += Math.min(now - turnedAt, 2 * LONGEST_REST_MS) / 1000 / Math.min(frame.interval_s, 1);
    if (position >= frame.count - 1) {
      position = $("position").value = frame.count - 1;
      setPaused(true);
    }
  }
  turnedAt = now;
}

async function ask() {
  const query = new URLSearchParams(choices);
  query.set("at", Math.floor(position));
  query.set("seen", seen);
  query.set("panels", [...inSight]);
  seen ||= "asked"; // a `refresh` from here on outlives the answer
  const response = await fetch(`frame?${query}`, { signal: AbortSignal.timeout(60_000) });
  if (!response.ok) throw new Error(await response.text());
  if (response.status === 204) return false;
  const before = frame.version;
  frame = await response.json();
  if (seen) seen = frame.version;
  if (frame.version !== before) cameAt = performance.now();
  if (frame.state === "replay") {
    $("position").max = frame.count - 1;
    if (!before) $("position").value = position = frame.position;
  }
  return true;
}

async function follow() {
  for (;;) {
    const began = performance.now();
    let rest = LEAST_PERIOD_MS;
    const frozen = paused && frame.state !== "replay" && seen;
    if (!document.hidden && !dragging && !frozen) {
      advance();
      try {
        const fresh = await ask();
        document.body.classList.remove("stale");
        showState();
        if (fresh) await draw().catch(console.error);
        const took = performance.now() - began;
        rest = Math.max(LEAST_PERIOD_MS - took, Math.min(REST_SHARE * took, LONGEST_REST_MS));
      } catch {
        if (frame.state !== "ended") {
          setState("no connection; trying again", "poor_fit");
          document.body.classList.add("stale");
        }
        [seen, rest] = ["", RETRY_MS];
      }
    }
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, rest);
    });
  }
}

const sight = new IntersectionObserver((entries) => {
  if (document.querySelector("main").hidden) return;
  for (const { target, isIntersecting } of entries) {
    if (!isIntersecting) inSight.delete(target.id);
    else if (!inSight.has(target.id)) {
      inSight.add(target.id);
      refresh();
    }
  }
});
document.querySelectorAll("[data-panel]").forEach((panel) => sight.observe(panel));

for (const id of ["rx", "tx"]) {
  $(id).onchange = () => choose("link", JSON.stringify([$("rx").value, $("tx").value]));
}
$("view").value = choices.get("view") ?? "plan";
$("view").onchange = () => choose("view", $("view").value);
$("pause").textContent = paused ? "Play" : "Pause";
$("pause").onclick = () => {
  if (paused && position >= frame.count - 1) position = 0;
  setPaused(!paused);
};
$("position").oninput = () => {
  position = Number($("position").value);
  setPaused(true);
};
// Redrawing a plot would end the drag that zooms or turns it.
addEventListener("pointerdown", ({ target }) => (dragging = !!target.closest(".plots")), true);
for (const end of ["pointerup", "pointercancel", "contextmenu"]) {
  addEventListener(end, () => (dragging = false), true);
}
addEventListener("resize", () => {
  $("tables").style.minHeight = "";
  refresh();
});
follow();
