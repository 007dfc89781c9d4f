// Lays posters out in rows of one height.

import { chance, draw } from "./poster.js";
import { ago, byId, isHeld } from "./text.js";
import { go } from "./url.js";
import { Viewport } from "./viewport.js";
import { postersOf } from "./wall.js";

/** @import { Entry, Poster } from "./wall.js" */
/** @typedef {{poster: Poster, row: number, left: number, width: number}} Place */

const GAP = 16;
const SPARE_ROWS = 2;

const area = byId("posters");
/** @type {Place[]} */
let places = [];
/** The index of each row's first place. @type {number[]} */
let rows = [];
let rowHeight = 1;
let own = "";
let laidOutWidth = 0;

const viewport = new Viewport(area, {
  draw: paste,
  open: (index) => go({ poster: places[index].poster[0].id }),
  nearScreen() {
    const top = -area.getBoundingClientRect().top;
    const start = (/** @type {number} */ row) => rows[Math.max(0, row)] ?? places.length;
    return [
      start(Math.floor(top / rowHeight) - SPARE_ROWS),
      start(Math.ceil((top + innerHeight) / rowHeight) + SPARE_ROWS),
    ];
  },
  moves: (index) => ({
    ArrowLeft: index - 1,
    ArrowRight: index + 1,
    ArrowUp: across(index, -1),
    ArrowDown: across(index, 1),
  }),
});

/** Fills each row, giving longer texts wider sheets. @param {Poster[]} posters */
function layOut(posters) {
  laidOutWidth = area.clientWidth;
  const room = laidOutWidth + GAP;
  const scale = room < 600 ? 0.8 : 1;
  rowHeight = 226 * scale;
  const wanted = (/** @type {Poster} */ [{ hex }]) => scale * (150 + 15 * Math.sqrt(hex.length));
  places = [];
  rows = [];
  while (places.length < posters.length) {
    const start = places.length;
    let [end, total] = [start, 0];
    do total += wanted(posters[end++]);
    while (end < posters.length && total + 0.7 * wanted(posters[end]) < room);
    const stretch = Math.min(room / total, end < posters.length ? Infinity : 1.4);
    let left = 0;
    for (const poster of posters.slice(start, end)) {
      const width = wanted(poster) * stretch;
      places.push({ poster, row: rows.length, left, width: width - GAP });
      left += width;
    }
    rows.push(start);
  }
  area.style.height = `${rows.length * rowHeight}px`;
}

/** @param {number} index */
function paste(index) {
  const { poster, row, left, width } = places[index];
  const [{ id, hex }] = poster;
  const slack = 26 * chance(id);
  const height = rowHeight - GAP - slack;
  const sheet = draw(poster, own, width, height);
  const top = row * rowHeight + slack * chance(hex + id);
  for (const [name, pixels] of Object.entries({ left, top, width, height }))
    sheet.style.setProperty(name, `${pixels}px`);
  sheet.ariaPosInSet = String(index + 1);
  sheet.ariaSetSize = String(places.length);
  return sheet;
}

/** The place above or below another. @param {number} from @param {number} step In rows. */
function across(from, step) {
  const { row, left, width } = places[from];
  let index = rows[row + step] ?? from;
  while (places[index + 1]?.row == row + step && places[index + 1].left < left + width / 2) index++;
  return index;
}

/** @param {Poster[]} posters */
function arrange(posters) {
  const hex = area.contains(document.activeElement) && places[viewport.current]?.poster[0].hex;
  layOut(posters);
  viewport.reset(
    posters.length,
    posters.findIndex(([entry]) => entry.hex === hex),
  );
}

/**
 * Gives the number of posters that the entries make.
 * @param {Entry[]} entries Newest first.
 * @param {string} id Our node's.
 * @param {Set<string>} fresh The ids whose posters are to be seen going up.
 */
export function show(entries, id, fresh = new Set()) {
  own = id;
  arrange(postersOf(entries));
  for (const [index, sheet] of viewport.drawn)
    sheet.classList.toggle("fresh", fresh.has(places[index].poster[0].id));
  return places.length;
}

/** Whether changing the posters would move something that is being read. */
export const isInUse = () => area.getBoundingClientRect().top < -rowHeight / 2 || isHeld(area);

export const toTop = () => scrollTo(0, 0);

addEventListener("scroll", () => viewport.paint(), { passive: true });

addEventListener("resize", () => {
  // A phone's window changes height whenever its address bar slides.
  if (area.clientWidth == laidOutWidth) viewport.paint();
  else arrange(places.map((place) => place.poster));
});

setInterval(() => {
  for (const [index, sheet] of viewport.drawn)
    sheet.querySelector("time")?.replaceChildren(ago(places[index].poster[0]));
}, 20_000);
