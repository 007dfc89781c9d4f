// Joins the stream to the three views, the open poster and the panel.

import * as board from "./board.js";
import * as list from "./list.js";
import { isMostlyMembers, judge, tally, vantageOf } from "./members.js";
import { showNode, showTraffic } from "./panel.js";
import * as posters from "./posters.js";
import * as reader from "./reader.js";
import { listen } from "./stream.js";
import { byId, count, element, say } from "./text.js";
import { addressOf, amend, choice, follow, watch } from "./url.js";
import { Entry, newestFirst, search } from "./wall.js";

/** @import { Vantage, Verdict } from "./members.js" */
/** @import { Changes, Report } from "./stream.js" */
/** @import { Choice } from "./url.js" */

/** However fast the wall changes, posters stay in place this long. */
const STEADY_MS = 500;

const query = /** @type {HTMLInputElement} */ (byId("search"));
const hideBinary = /** @type {HTMLInputElement} */ (byId("hide-binary"));
const viewLinks = byId("views").querySelectorAll("a");

/** By id, oldest change first. @type {Map<string, Entry>} */
let wall = new Map();
/** The wall that replaces it once it has all come. @type {typeof wall | null} */
let incoming = null;
/** The wall as it is drawn, newest first. It lags while someone is reading. @type {Entry[]} */
let shown = [];
/** The ids that changed since it was drawn. @type {Set<string>} */
let fresh = new Set();
let own = "";
let [stale, resting] = [false, false];
/** @type {Vantage | undefined} */
let vantage;
/** Whether the wall opens as a board. */
let isFleet = false;

const viewName = () =>
  ["board", "posters", "list"].includes(choice.view) ? choice.view : isFleet ? "board" : "posters";

/** The chosen view if it draws `shown`. The board draws `wall` itself, and so never lags. */
const view = () => ({ posters, list })[viewName()];

/** @param {Set<string>} arriving The ids whose posters are to be seen going up. */
function draw(arriving = new Set()) {
  showChoice();
  drawMembers();
  if (!view()) return;
  const found = search(shown, choice.q);
  const legible = found.filter((entry) => !entry.isBinary);
  const entries = hideBinary.checked ? legible : found;
  const suffix = choice.q.trim() && " found";
  let summary = count(entries.length, "entry", "entries") + suffix;
  if (view() == list) list.show(entries, own);
  else {
    const sheets = posters.show(entries, own, arriving);
    summary = `${count(sheets, "poster")}${suffix} from ${count(entries.length, "node")}`;
  }
  say("count", shown.length ? summary : "No wall yet");
  const binary = found.length - legible.length;
  say("binary", `Hide ${binary.toLocaleString("en")} binary`);
  byId("fold").hidden = binary == 0 && !hideBinary.checked;
  byId("nothing").hidden = found.length > 0 || !choice.q || !shown.length;
  say("nothing", `No poster says “${choice.q}”.`);
}

/** Counts the members in the heading and in the tab's title. @param {Verdict[]} verdicts */
function showTally(verdicts) {
  const parts = verdicts.length ? tally(verdicts) : [];
  const text = parts.map((part) => part.text).join(", ");
  const title = text ? `${text} · Dazibao` : "Dazibao";
  if (document.title == title) return;
  document.title = title;
  const spans = parts.flatMap(({ style, text }) => [", ", element("span", style, text)]);
  byId("heading").replaceChildren(...(text ? spans.slice(1) : [title]));
}

function drawMembers() {
  if (!vantage) return;
  const entries = [...wall.values()];
  const verdicts = judge(entries, vantage);
  const isShown = viewName() == "board";
  byId("to-board").hidden = !isShown && !verdicts.length;
  showTally(isShown || isFleet ? verdicts : []);
  if (!isShown) return;
  const found = choice.q.trim() ? judge(search(entries, choice.q), vantage) : verdicts;
  board.show(found, own);
  const others = entries.filter(({ member, hex }) => hex && !member).length;
  const rest = choice.q.trim() ? " found" : others ? `, and ${count(others, "other poster")}` : "";
  say("count", count(found.length, "member") + rest);
  byId("fold").hidden = true;
  byId("nothing").hidden = found.length > 0 || !wall.size;
  say(
    "nothing",
    choice.q ? `No member says “${choice.q}”.` : "No member yet. Start a node with --report.",
  );
}

function showPoster() {
  if (!choice.poster) return reader.close();
  const hex = shown.find((entry) => entry.id == choice.poster)?.hex;
  if (shown.length) reader.open(shown.filter((entry) => entry.hex === hex));
}

function redraw() {
  shown = newestFirst(wall.values());
  isFleet = isMostlyMembers(shown);
  draw(fresh);
  showPoster();
  [fresh, stale] = [new Set(), false];
  byId("fresh").hidden = true;
}

/** Whether the open poster is being read, and not just awaited. */
const isReading = () => shown.some((entry) => entry.id == choice.poster);

/** Draws what has changed, or only offers to while someone is reading. */
function catchUp() {
  if (!stale || resting) return;
  if (shown.length && (isReading() || view()?.isInUse())) {
    say("fresh", `↑ ${count(fresh.size, "new poster")}`);
    byId("fresh").hidden = fresh.size == 0 || !view();
    return;
  }
  redraw();
  resting = true;
  setTimeout(() => ((resting = false), catchUp()), STEADY_MS);
}

function redrawFromTop() {
  (view() ?? posters).toTop();
  redraw();
}

/** An entry that the node has dropped goes at once, even from under a reader's eyes. */
function takeDownRemoved() {
  for (const id of fresh) if (!wall.has(id)) fresh.delete(id);
  const kept = shown.filter((entry) => wall.has(entry.id));
  if (kept.length == shown.length) return;
  shown = kept;
  draw();
  showPoster();
}

/** @param {Changes} changes */
function onChanges({ reset, more, entries }) {
  if (reset) incoming = new Map();
  const target = incoming ?? wall;
  for (const change of entries) {
    const [id, , , hex] = change;
    if (wall.size && hex && wall.get(id)?.hex != hex) fresh.add(id);
    target.delete(id);
    if (hex != null) target.set(id, new Entry(change));
  }
  if (incoming && more) return;
  [wall, incoming, stale] = [target, null, true];
  takeDownRemoved();
  catchUp();
}

/** @param {string} warning Empty if there is none. */
function warn(warning) {
  say("down", warning);
  byId("down").hidden = !warning;
}

/** @param {string} cause */
function onLost(cause) {
  warn(`${cause} ${wall.size ? "This is the wall as it last was." : "Waiting for it."}`);
  document.body.classList.add("lost");
  say("agreement", "unknown");
  vantage &&= { ...vantage, blind: true, self: "" };
  drawMembers();
}

/** @param {Report} report */
function onReport(report) {
  const { post, traffic, node } = report;
  byId("compose").hidden = !post;
  showTraffic(traffic);
  vantage = vantageOf(report);
  if (!node) return onLost("The node is down.");
  document.body.classList.remove("lost");
  const isCutOff = vantage.blind && (isFleet || !view());
  warn(isCutOff ? "This node is alone, so it cannot tell who else is up." : "");
  showNode(node);
  if (own != node.id) stale ||= wall.size > 0;
  own = node.id;
  catchUp();
  drawMembers();
}

/** Sets the controls to what the address says, and empties the views that are not chosen. */
function showChoice() {
  const name = viewName();
  if (byId(name).hidden) {
    for (const [other, module] of Object.entries({ board, posters, list })) {
      byId(other).hidden = other != name;
      module.show([], own);
    }
    // Only where it stands beside the wall does the panel push nothing out of sight.
    byId("panel").toggleAttribute("open", name != "board" && innerWidth > 760);
  }
  document.body.classList.toggle("listing", name == "list");
  document.body.classList.toggle("watching", name == "board");
  if (query.value != choice.q) query.value = choice.q;
  hideBinary.checked = choice.binary == "hide";
  for (const link of viewLinks) {
    link.href = addressOf({ view: link.dataset.view, poster: "" });
    link.ariaCurrent = link.dataset.view == name ? "page" : null;
  }
}

/** @param {Choice} before */
function onChoice(before) {
  showChoice();
  if (addressOf({ ...before, poster: choice.poster }) != addressOf({})) return redrawFromTop();
  showPoster();
  catchUp();
}

for (const link of viewLinks) link.onclick = (event) => follow(event, { view: link.dataset.view });
query.oninput = () => amend({ q: query.value });
hideBinary.onchange = () => amend({ binary: hideBinary.checked ? "hide" : "" });
byId("fresh").onclick = redrawFromTop;
addEventListener("scroll", catchUp, { passive: true, capture: true });
addEventListener("keydown", (event) => {
  if (event.key != "/" || document.activeElement?.matches("#search, textarea")) return;
  event.preventDefault();
  query.select();
  query.focus();
});

watch(onChoice);
showChoice();
listen(onChanges, onReport, () => onLost("The web server does not answer."));
