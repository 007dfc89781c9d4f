// Other people's bytes as harmless text, and our own numbers as words.

import { now } from "./stream.js";

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
export const collator = new Intl.Collator("en", { numeric: true });

/** What could move, hide or reorder its neighbours. Tabs and line feeds only lay text out. */
export const UNSAFE = /(?![\t\n])[\p{Cc}\p{Bidi_Control}\u2028\u2029]/u;

/** @param {string} hex */
const bytesOf = (hex) =>
  new Uint8Array(hex.length / 2).map((_, i) => parseInt(hex.slice(2 * i, 2 * i + 2), 16));

/** Invalid UTF-8 comes out as U+FFFD. @param {string} hex */
export const decode = (hex) => decoder.decode(bytesOf(hex));

/** @param {string} hex */
export const spaced = (hex) => hex.replace(/..(?!$)/g, "$& ");

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Leaves an unchanged text alone, so that it can be selected.
 * @param {HTMLElement | string} where An element or its id.
 * @param {string} text
 */
export function say(where, text) {
  const target = typeof where == "string" ? byId(where) : where;
  if (target.textContent != text) target.textContent = text;
}

/** Whether something in `container` is selected, or half-way through a click. @param {HTMLElement} container */
export const isHeld = (container) =>
  container.matches(":active") ||
  (container.contains(getSelection()?.anchorNode ?? null) && !getSelection()?.isCollapsed);

/**
 * Strings become text nodes: nothing on this page is ever parsed as markup.
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @typedef {{text: string, mark: boolean}} Piece A character, or the name that stands for it. */

/** @param {string} character */
function nameOf(character) {
  const code = character.charCodeAt(0);
  return { 0: "NUL", 27: "ESC" }[code] ?? `U+${code.toString(16).toUpperCase().padStart(4, "0")}`;
}

/** @param {string} character @returns {Piece} */
const pieceOf = (character) =>
  UNSAFE.test(character)
    ? { text: nameOf(character), mark: true }
    : { text: character, mark: false };

/** @param {string} hex */
export function pieces(hex) {
  const bytes = bytesOf(hex);
  /** @type {Piece[]} */
  const found = [];
  for (let at = 0; at < bytes.length;) {
    const length = Math.clz32(~bytes[at] << 24) || 1;
    const text = decoder.decode(bytes.subarray(at, at + length));
    const valid = !text.includes("\ufffd") || hex.startsWith("efbfbd", 2 * at);
    found.push(valid ? pieceOf(text) : { text: bytes[at].toString(16), mark: true });
    at += valid ? length : 1;
  }
  return found;
}

/** @param {Piece[]} all */
export function written(all) {
  const ink = element(
    "span",
    "",
    ...all.map((p) => (p.mark ? element("kbd", "", p.text) : p.text)),
  );
  ink.normalize();
  return ink;
}

/** @param {string} text */
export const harmless = (text) => written([...text].map(pieceOf));

/** @param {number} n @param {string} one */
export const count = (n, one, many = `${one}s`) =>
  `${n.toLocaleString("en")} ${n == 1 ? one : many}`;

/** A length of time in its largest whole unit. @param {number} ms */
export function duration(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 86_400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} d`;
}

/** @typedef {{time: number, isExact: boolean}} Dated Unless it is exact, it may be older. */

/** @param {Dated} entry */
export const ageOf = ({ time, isExact }) => (isExact ? "" : "≥ ") + duration(now() - time);

/** @param {Dated} entry */
export const ago = (entry) =>
  entry.isExact && now() - entry.time < 60_000 ? "just now" : `${ageOf(entry)} ago`;

/** @param {number} bytes A second. */
export function rate(bytes) {
  if (bytes < 1e3) return `${bytes} B/s`;
  return bytes < 1e6 ? `${(bytes / 1e3).toFixed(1)} kB/s` : `${(bytes / 1e6).toFixed(1)} MB/s`;
}
