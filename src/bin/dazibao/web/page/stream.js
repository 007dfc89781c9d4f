// The server's events (events.rs), through any number of broken connections.

/**
 * @typedef {object} Peer As docs/json.md has it.
 * @property {string} address
 * @property {string} state
 * @property {number | null} heard_ms
 * @property {number | null} [silent_ms]
 * @property {number | null} [referred_ms]
 * @property {string | null} [same_as]
 * @property {string | null} [name]
 * @property {string | null} [handshake]
 *
 * @typedef {object} Relay
 * @property {string} id
 * @property {number} capacity
 * @property {boolean} full
 * @property {boolean} cloned
 * @property {boolean} alone Whether it is cut off.
 * @property {number} [unauthenticated] Only on a private wall.
 * @property {{name: string, error: string, for_ms: number}[]} unresolved
 * @property {Peer[]} peers
 *
 * @typedef {object} Report It follows every change that was made before `now`.
 * @property {number} now
 * @property {number} [contact] When the node last heard from another, if it ever has.
 * @property {boolean} post
 * @property {number[][]} traffic
 * @property {Relay} [node] Absent while it is down.
 *
 * @typedef {object} Member
 * @property {string} name
 * @property {"down" | "unknown" | "up"} state When this was sent.
 * @property {number} down_after The age, in seconds, from which it is down.
 * @property {number} period In seconds.
 * @property {string[][]} values
 * @property {string} note
 *
 * @typedef {[id: string, seqno: number, time: number, hex: string | null, isExact?: boolean, member?: Member]} Change
 *   No hex if it is gone.
 * @typedef {{reset: boolean, more: boolean, entries: Change[]}} Changes
 */

const RETRY_MS = 1000;
/** The server speaks every 2 s, or every 7 s while its node is stuck. */
const SILENCE_MS = 15_000;
/** How often a tab in the background catches up, so that its title stays true. */
const BACKGROUND_MS = 10_000;

let clockOffset = 0;

/** The server's clock, in milliseconds. Every time is on it, since ours may be set at any moment. */
export const now = () => Date.now() + clockOffset;

/**
 * @param {(changes: Changes) => void} onChanges
 * @param {(report: Report) => void} onReport
 * @param {() => void} onLost
 */
export function listen(onChanges, onReport, onLost) {
  /** @type {EventSource | undefined} */
  let source;
  let [cursor, timer, failures] = ["", 0, 0];

  /** @param {() => void} action @param {number} ms */
  function schedule(action, ms) {
    clearTimeout(timer);
    timer = setTimeout(action, ms);
  }

  function fail() {
    source?.close();
    // A busy server closes its oldest stream: once is no cause for alarm.
    if (failures++) onLost();
    schedule(open, RETRY_MS);
  }

  function giveUp() {
    failures++;
    fail();
  }

  /** @param {MessageEvent} event */
  function receive(event) {
    failures = 0;
    cursor = event.lastEventId || cursor;
    schedule(giveUp, SILENCE_MS);
    const data = JSON.parse(event.data);
    clockOffset = data.now - Date.now();
    return data;
  }

  /** @param {MessageEvent} event */
  function receiveReport(event) {
    onReport(receive(event));
    if (!document.hidden) return;
    // A browser has six connections for a server, so tabs in the background give theirs up.
    source?.close();
    schedule(open, BACKGROUND_MS);
  }

  function open() {
    source?.close();
    source = new EventSource(`events?after=${cursor}`);
    source.addEventListener("wall", (event) => onChanges(receive(event)));
    source.addEventListener("node", receiveReport);
    source.onerror = fail;
    schedule(giveUp, SILENCE_MS);
  }

  document.addEventListener("visibilitychange", open);
  open();
}
