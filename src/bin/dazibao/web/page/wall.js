// The entries, what their bytes say, and the posters that they make.

import { UNSAFE, decode } from "./text.js";

/** @import { Change } from "./stream.js" */
/** @typedef {Entry[]} Poster The entries that hold the same bytes, newest first. */

/** A key and its value, which is in double quotes if it holds spaces. */
const FIELD = /\s*([\p{L}\p{N}_][\p{L}\p{M}\p{N}_.%/-]*)=(?:"([^"]*)"|(\S*))(?:\s+|$)/guy;
/** What the page shows as a boxed name. */
const MARKED = new RegExp(`${UNSAFE.source}|\ufffd`, "gu");
/** Ages travel in whole seconds, so a smaller difference does not tell which entry is newer. */
const PRECISION_MS = 2000;

/** Case and accents do not count in a search. @param {string} text */
const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

/** The fields of a text that is nothing but fields, each key once. @param {string} text */
function parseFields(text) {
  const found = text.search(MARKED) < 0 ? [...text.matchAll(FIELD)] : [];
  const fields = new Map(found.map(([, key, quoted, bare]) => [key, quoted ?? bare]));
  const length = found.reduce((sum, [field]) => sum + field.length, 0);
  if (length < text.length || fields.size < found.length) fields.clear();
  return fields;
}

/** One version of a node's entry. What is derived from its bytes is worked out on first use. */
export class Entry {
  /** @type {string | undefined} */ #text;
  /** @type {string | undefined} */ #folded;
  /** @type {boolean | undefined} */ #isBinary;
  /** @type {Map<string, string> | undefined} */ #fields;

  /** @param {Change} change */
  constructor([id, seqno, time, hex, isExact = false, member]) {
    this.id = id;
    this.seqno = seqno;
    /** When it was posted, or else the latest that this can have been. */
    this.time = time;
    this.isExact = isExact;
    this.hex = hex ?? "";
    this.member = member;
  }

  /** Its bytes less any NUL, CR or LF at their end, which programs often post by accident. */
  get trimmed() {
    return this.hex.replace(/(0[0ad])+$/, "");
  }

  get text() {
    return (this.#text ??= decode(this.trimmed));
  }

  /** Whether a third or more of it cannot be shown as text, or it is only white space. */
  get isBinary() {
    if (this.#isBinary === undefined) {
      const marks = this.text.match(MARKED)?.length ?? 0;
      const legible = this.text.replace(MARKED, "").match(/\S/gu)?.length ?? 0;
      this.#isBinary = this.hex != "" && legible <= 2 * marks;
    }
    return this.#isBinary;
  }

  /** Empty unless it has the form `key=value key=value`. */
  get fields() {
    return (this.#fields ??= parseFields(this.text));
  }

  /** @param {string} word Already folded. */
  matches(word) {
    this.#folded ??= fold(this.text);
    return this.#folded.includes(word) || (word.length >= 4 && this.id.startsWith(word));
  }
}

/** By age, and else in the order in which they came. @param {Iterable<Entry>} arrivals */
export function newestFirst(arrivals) {
  let rank = -Infinity;
  const ranked = Array.from(arrivals, (entry) => {
    if (entry.time > rank || entry.time < rank - PRECISION_MS) rank = entry.time;
    return { entry, rank };
  });
  return ranked
    .reverse()
    .sort((a, b) => b.rank - a.rank)
    .map(({ entry }) => entry);
}

/**
 * The entries that have every word of `query` in their text or at the start of their id.
 * @param {Entry[]} entries @param {string} query
 */
export function search(entries, query) {
  const words = fold(query).match(/\S+/g) ?? [];
  return entries.filter((entry) => words.every((word) => entry.matches(word)));
}

/**
 * Piles equal entries. The blank pile is last: every node that joins would bring it to the top.
 * @param {Entry[]} entries Newest first.
 */
export function postersOf(entries) {
  /** @type {Map<string, Poster>} */
  const piles = new Map();
  for (const entry of entries)
    if (!piles.get(entry.hex)?.push(entry)) piles.set(entry.hex, [entry]);
  const blank = piles.get("");
  if (blank && piles.delete("")) piles.set("", blank);
  return [...piles.values()];
}
