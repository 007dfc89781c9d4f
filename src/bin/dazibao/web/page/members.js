// Which members are up. The server says what a member is and when it counts as down. This adds
// only the doubt of a watcher who may be the one that is cut off.

/** @import { Member, Report } from "./stream.js" */
/** @import { Entry } from "./wall.js" */

/**
 * @typedef {"down" | "unknown" | "up"} State
 * @typedef {{entry: Entry, member: Member, state: State}} Verdict
 *
 * @typedef {object} Vantage What the node could see when it last reported.
 * @property {number} time When that was. The page had every change up to then.
 * @property {number} contact When it last heard from another node.
 * @property {boolean} blind Whether it is cut off, or the page has lost it.
 * @property {string} self Its id, unless the page has lost it.
 */

/** The worst first. @type {State[]} */
export const STATES = ["down", "unknown", "up"];

/** @param {Report} report @returns {Vantage} */
export function vantageOf({ now, contact = -Infinity, node }) {
  const blind = !node || node.alone;
  return { time: now, contact, blind, self: node?.id ?? "" };
}

/** @param {Entry} entry @param {Member} member @param {Vantage} vantage @returns {State} */
function stateOf(entry, { state, down_after, period }, { time, contact, blind, self }) {
  const deadline = entry.time + 1000 * down_after;
  const isOverdue = state == "down" || deadline <= time;
  if (entry.id == self) return isOverdue ? "down" : state;
  if (blind) return deadline <= contact ? "down" : "unknown";
  if (!isOverdue) return state;
  // It takes over a minute to be found alone. A silence means nothing if everybody was silent.
  return deadline - 1000 * period <= contact ? "down" : "unknown";
}

/** @param {Entry[]} entries @param {Vantage} vantage @returns {Verdict[]} */
export const judge = (entries, vantage) =>
  entries.flatMap((entry) => {
    const { member } = entry;
    return member ? [{ entry, member, state: stateOf(entry, member, vantage) }] : [];
  });

/** Blank entries do not count: a relay that never posts has one. @param {Entry[]} entries */
export const isMostlyMembers = (entries) =>
  entries.reduce((lead, { member, hex }) => lead + (member ? 1 : hex ? -1 : 0), 0) > 0;

/** How many are in each state, as `dazibao members` says it. @param {Verdict[]} verdicts */
export const tally = (verdicts) =>
  ["up", "down", "unknown"].flatMap((state) => {
    const { length } = verdicts.filter((verdict) => verdict.state == state);
    const text = `${length.toLocaleString("en")} ${state}`;
    return length || state != "unknown" ? [{ style: length ? `is-${state}` : "none", text }] : [];
  });
