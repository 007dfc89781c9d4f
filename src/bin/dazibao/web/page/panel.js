// What stands beside the wall: the neighbours, the traffic, and the box to post from.

import { byId, count, duration, element, rate, say } from "./text.js";

/** @import { Peer, Relay } from "./stream.js" */

const MAX_BYTES = 192;
/** The plot's viewBox. */
const PLOT = { width: 89, height: 40 };
/** A neighbour speaks every 20 s or so, and the protocol gives up on one after 70. */
const SILENT_MS = 70_000;

/** @typedef {{name: string, state: string, note: string}} Line One line of the list of neighbours. */

/** @param {Peer} peer @returns {Line} */
function lineOf({ address, name, state, heard_ms, silent_ms, referred_ms, same_as, handshake }) {
  const line = (/** @type {string} */ state, note = "") => ({ name: name ?? address, state, note });
  const silence = silent_ms == null ? "" : `For ${duration(silent_ms)}.`;
  if (same_as != null) return line("duplicate", `The same node as ${same_as}.`);
  if (referred_ms != null) return line("full", `It referred us on ${duration(referred_ms)} ago.`);
  if (handshake == "unanswered")
    return line("no handshake", `${silence} It is down, or its key differs.`);
  if (heard_ms == null) return line("no answer", silence);
  if (heard_ms > SILENT_MS) return line("silent", `For ${duration(heard_ms)}.`);
  return line(state);
}

/** @param {Line[]} lines */
function showNeighbours(lines) {
  const agreeing = lines.filter(({ state }) => state == "in sync").length;
  say("agreement", lines.length ? `${agreeing} of ${lines.length} in sync` : "none yet");
  const items = lines.map(({ name, state, note }) =>
    element(
      "li",
      "",
      element("code", "", name),
      element("span", state.replaceAll(" ", "-"), state),
      element("small", "", note),
    ),
  );
  // An unchanged list is left alone, so that it can be selected.
  if (byId("neighbours").textContent != items.map((item) => item.textContent).join(""))
    byId("neighbours").replaceChildren(...items);
}

/** @param {Relay} node */
export function showNode({ id, capacity, full, cloned, unauthenticated, unresolved, peers }) {
  const names = unresolved.map(({ name, error, for_ms }) => ({
    name,
    state: "unresolved",
    note: `For ${duration(for_ms)}: ${error}.`,
  }));
  showNeighbours([...peers.map(lineOf), ...names]);
  byId("private").hidden = unauthenticated == undefined;
  say(
    "private",
    `Its wall is private. ${count(unauthenticated ?? 0, "packet")} failed to authenticate.`,
  );
  say("own", id);
  const room = `${full ? "Its wall is full at" : "It can hold"} ${count(capacity, "entry", "entries")}.`;
  say("fill", cloned ? `${room} Another node is using its id.` : room);
  byId("fill").classList.toggle("warning", full || cloned);
}

/** @param {number[][]} rates Bytes a second in and out, oldest first. */
export function showTraffic(rates) {
  const peak = Math.max(1, ...rates.flat());
  const left = PLOT.width + 1 - rates.length;
  const points = (/** @type {number} */ way) =>
    rates.map((r, i) => `${left + i},${PLOT.height * (1 - r[way] / peak)}`).join(" ");
  byId("plot-in").setAttribute(
    "points",
    `${left},${PLOT.height} ${points(0)} ${PLOT.width},${PLOT.height}`,
  );
  byId("plot-out").setAttribute("points", points(1));
  const [rateIn, rateOut] = rates.at(-1) ?? [0, 0];
  say("rate-in", `in ${rate(rateIn)}`);
  say("rate-out", `out ${rate(rateOut)}`);
  say("peak", `peak ${rate(Math.max(0, ...rates.flat()))}`);
}

const draft = /** @type {HTMLTextAreaElement} */ (byId("draft"));
const send = /** @type {HTMLButtonElement} */ (byId("send"));

function countBytes() {
  const { length } = new TextEncoder().encode(draft.value);
  say("bytes", `${length} / ${MAX_BYTES} bytes`);
  byId("bytes").classList.toggle("warning", length > MAX_BYTES);
  send.disabled = !length || length > MAX_BYTES || draft.readOnly;
}

/** The draft stays unless the node has taken it. */
async function post() {
  const response = await fetch("post", { method: "POST", body: draft.value }).catch(() => null);
  if (!response?.ok)
    return `Not posted: ${(await response?.text()) ?? "no answer from the server"}`;
  draft.value = "";
  return "Posted.";
}

byId("compose").onsubmit = async (event) => {
  event.preventDefault();
  draft.readOnly = send.disabled = true;
  say("outcome", await post().catch(String));
  draft.readOnly = false;
  countBytes();
};

draft.oninput = () => {
  say("outcome", "");
  countBytes();
};

draft.onkeydown = (/** @type {KeyboardEvent} */ event) => {
  if (event.key == "Enter" && (event.ctrlKey || event.metaKey)) send.click();
};

countBytes();
