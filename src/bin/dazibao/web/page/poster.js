// One poster: its paper, its characters as big as they can be, and its author's seal.

import { ago, byId, element, pieces, spaced, written } from "./text.js";

/** @import { Entry, Poster } from "./wall.js" */

const PAPERS = ["plain", "red", "plain", "yellow", "pink", "plain", "red", "green"];
/** A narrower poster is signed with its seal alone. */
const ROOM_FOR_ID = 175;
/** Font sizes in pixels. Only small print is broken inside a word, and set flush left. */
const SIZES = { min: 11, small: 20, max: 104 };
/** What stays on one line: an ideograph, or a word with its punctuation, even after a space. */
const WORDS = /\p{Ideographic}|[^\s\p{Ideographic}]+( [!?:;])?\s*/gu;
// These three agree with `.poster` in poster.css.
const FONT = '700 100px Georgia, "Noto Serif", "Liberation Serif", serif';
const LINE_HEIGHT = 1.12;
const MARGINS = { x: 30, y: 58 };

const ruler = /** @type {CanvasRenderingContext2D} */ (
  document.createElement("canvas").getContext("2d")
);
ruler.font = FONT;

/** A fraction that is always the same for one text (FNV-1a). @param {string} text */
export function chance(text) {
  let hash = 0x811c9dc5;
  for (const c of text) hash = Math.imul(hash ^ c.charCodeAt(0), 0x01000193);
  return (Math.imul(hash ^ (hash >>> 15), 0x85ebca6b) >>> 0) / 2 ** 32;
}

/** How many lines some words take. @param {number[]} widths @param {number} room */
function countLines(widths, room) {
  let [lines, used] = [1, 0];
  for (const width of widths) {
    if (used > 0 && used + width > room) [lines, used] = [lines + 1, 0];
    for (used += width; used > room; used -= room) lines++;
  }
  return lines;
}

/**
 * The largest font size at which `text` fits a box, or 0 if even the smallest does not.
 * @param {string} text @param {number} width @param {number} height
 */
function fit(text, width, height) {
  const measure = (/** @type {string} */ word) => ruler.measureText(word).width / 100;
  const paragraphs = text.split("\n").map((line) => (line.match(WORDS) ?? []).map(measure));
  const widest = Math.max(...paragraphs.flat());
  for (let size = SIZES.max; size >= SIZES.min && width > 0; size *= 0.94) {
    if (size > SIZES.small && widest * size > width) continue;
    const lines = paragraphs.reduce((sum, words) => sum + countLines(words, width / size), 0);
    if (lines * size * LINE_HEIGHT <= height) return size;
  }
  return 0;
}

/** A seal in the folded script, whose strokes are the bits of an id. @param {string} id */
export function seal(id) {
  const svg = /** @type {Element} */ (byId("seal").cloneNode(true));
  svg.removeAttribute("id");
  let strokes = "";
  for (let i = 0; i < 12; i++) {
    const [bits, along, across] = [parseInt(id[i], 16), 3 + 3 * (i % 3), 3 + 3 * Math.floor(i / 3)];
    if (bits & 3) strokes += `M${along} ${across}h3`;
    if (bits > 9) strokes += `M${across} ${along}v3`;
  }
  svg.firstElementChild?.setAttribute("d", strokes);
  return svg;
}

/** What to write for an entry, and on which paper. @param {Entry} entry */
export function content({ hex, trimmed, isBinary }) {
  const plainly = (/** @type {string} */ text) => [{ text, mark: false }];
  if (!hex) return { paper: "blank", ink: plainly("left blank") };
  if (isBinary) return { paper: "binary", ink: plainly(spaced(hex)) };
  return { paper: PAPERS[Math.floor(chance(hex) * PAPERS.length)], ink: pieces(trimmed) };
}

/** @param {Poster} poster @param {string} own Our node's id. @param {number} width @param {number} height */
export function draw(poster, own, width, height) {
  const [{ id, hex }] = poster;
  const { paper, ink } = content(poster[0]);
  const words = element("p", "", written(ink));
  words.dir = "auto";
  // A mark is set in small type, and a monospaced character is about as wide as an h.
  const sample = ink
    .map((piece) => (piece.mark ? "n".repeat(piece.text.length / 2 + 2) : piece.text))
    .join("");
  const size = fit(
    paper == "binary" ? sample.replace(/\S\S/g, "hhh") : sample,
    width - MARGINS.x,
    height - MARGINS.y,
  );
  words.style.fontSize = `${size || SIZES.min}px`;

  const footer = element("footer", "", element("time", "", ago(poster[0])));
  if (poster.length > 1) footer.append(element("b", "", `×${poster.length.toLocaleString("en")}`));
  const ours = poster.some((entry) => entry.id == own);
  const name = poster.length == 1 && width > ROOM_FOR_ID ? id.slice(0, 6) : "";
  const author = ours ? element("em", "", "this node") : element("code", "", name);
  footer.append(author, seal(ours ? own : id));

  const article = element("article", `poster ${paper}`, words, footer);
  article.classList.toggle("pile", poster.length > 1);
  article.classList.toggle("long", size <= SIZES.small);
  article.classList.toggle("cut", size == 0);
  article.style.rotate = `${(chance(id + hex) - 0.5) * (600 / width)}deg`;
  return article;
}
