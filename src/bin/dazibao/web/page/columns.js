// The list's columns: which keys of `key=value` entries get one, and the order that each gives.

import { collator } from "./text.js";

/** @import { Entry } from "./wall.js" */
/** @typedef {{key: string, width: number}} Column The width is in characters. */

const MAX_COLUMNS = 12;
const MAX_WIDTH = 24;
/** A number with any unit after it, but not the start of an IPv4 address. */
const NUMBER = /^[-+]?\d+(\.\d+)?(?![\d.])/;

/** East Asian characters and emoji take two cells. @param {string} text */
const widthOf = (text) => text.length + (text.match(/[\u2e80-\ud7ff]/g)?.length ?? 0);

/**
 * The commonest keys, in the order in which entries tend to write them.
 * @param {Entry[]} entries
 * @returns {Column[]}
 */
export function columnsOf(entries) {
  /** @type {Map<string, Column & {uses: number, positions: number}>} */
  const columns = new Map();
  for (const { fields } of entries) {
    let position = 0;
    for (const [key, value] of fields) {
      // The heading also has to hold the arrow that shows the order.
      const column = columns.get(key) ?? { key, width: widthOf(key) + 2, uses: 0, positions: 0 };
      column.width = Math.min(MAX_WIDTH, Math.max(column.width, widthOf(value)));
      column.uses++;
      column.positions += position++;
      columns.set(key, column);
    }
  }
  return [...columns.values()]
    .sort((a, b) => b.uses - a.uses || collator.compare(a.key, b.key))
    .slice(0, MAX_COLUMNS)
    .sort((a, b) => a.positions / a.uses - b.positions / b.uses);
}

/**
 * Numbers come before other values, which are in dictionary order. Entries with nothing in the
 * column come last in either direction.
 * @param {Entry[]} entries Newest first.
 * @param {string} column "age", "node", "text", or "key." and a key.
 * @param {boolean} descending
 */
export function sorted(entries, column, descending) {
  if (column == "age") return descending ? [...entries].reverse() : entries;
  const sign = descending ? -1 : 1;
  const byNode = [...entries].sort((a, b) => (a.id < b.id ? -1 : 1));
  if (column == "node") return descending ? byNode.reverse() : byNode;
  const key = column.slice("key.".length);
  const cells = byNode.map((entry) => {
    const value = (column == "text" ? entry.text : entry.fields.get(key)) ?? "";
    return { entry, value, number: Number(NUMBER.exec(value)?.[0] ?? Infinity) };
  });
  // Ties stay in the order of their ids, so that rows do not swap places at every post.
  cells.sort((a, b) => {
    if (!a.value || !b.value) return Number(!a.value) - Number(!b.value);
    return sign * (a.number == b.number ? collator.compare(a.value, b.value) : a.number - b.number);
  });
  return cells.map(({ entry }) => entry);
}
