// The wall as a table, with one line for each node.

import { columnsOf, sorted } from "./columns.js";
import { content, seal } from "./poster.js";
import { now } from "./stream.js";
import { ageOf, byId, element, isHeld, written } from "./text.js";
import { amend, choice, go } from "./url.js";
import { Viewport } from "./viewport.js";

/** @import { Column } from "./columns.js" */
/** @import { Entry } from "./wall.js" */

/** In pixels, as `.row` has it in list.css. */
const ROW_HEIGHT = 24;
const SPARE_ROWS = 20;
/** A row fades one step at each of these ages, in minutes. */
const FADE_AT = [5, 60, 1440];

const [list, headings, body] = ["list", "headings", "rows"].map(byId);
/** @type {Entry[]} */
let rows = [];
/** @type {Column[]} */
let columns = [];
let own = "";

const viewport = new Viewport(body, {
  draw: drawRow,
  open: (index) => go({ poster: rows[index].id }),
  nearScreen: () => [
    Math.floor(list.scrollTop / ROW_HEIGHT) - SPARE_ROWS,
    Math.ceil((list.scrollTop + innerHeight) / ROW_HEIGHT) + SPARE_ROWS,
  ],
  moves: (index) => ({ ArrowUp: index - 1, ArrowDown: index + 1 }),
});

function order() {
  const [, minus, column] = /^(-?)(age|node|text|key\..+)$/.exec(choice.sort) ?? ["", "", "age"];
  return { column, descending: minus != "" };
}

/** @param {string} className @param {(Node | string)[]} children */
const cell = (className, ...children) =>
  Object.assign(element("div", className, ...children), { role: "gridcell" });

/** The cells that hold an entry's data. @param {Entry} entry */
function dataCells(entry) {
  const { fields } = entry;
  if (fields.size == 0) {
    const { paper, ink } = content(entry);
    const kind = { blank: "empty", binary: "bytes" }[paper] ?? "";
    return [Object.assign(cell(`text ${kind}`, written(ink)), { ariaColSpan: columns.length + 1 })];
  }
  const rest = [...fields].filter(([key]) => !columns.some((column) => column.key == key));
  return [
    ...columns.map(({ key }) => cell("value", fields.get(key) ?? "")),
    cell("value", rest.map((field) => field.join("=")).join(" ")),
  ];
}

/** @param {HTMLElement} row @param {Entry} entry */
function showAge(row, entry) {
  const age = now() - entry.time;
  row.querySelector("time")?.replaceChildren(ageOf(entry));
  row.dataset.fade = String(FADE_AT.filter((minutes) => age >= minutes * 60_000).length);
}

/** @param {number} index */
function drawRow(index) {
  const entry = rows[index];
  const node = cell("node", seal(entry.id), element("code", "", entry.id.slice(0, 6)));
  node.title = entry.id == own ? `${own} (this node)` : entry.id;
  const row = element("div", "row", node, cell("age", element("time", "")), ...dataCells(entry));
  Object.assign(row, { role: "row", ariaRowIndex: index + 2 });
  row.classList.toggle("ours", entry.id == own);
  row.style.top = `${index * ROW_HEIGHT}px`;
  showAge(row, entry);
  return row;
}

/** @param {string} column @param {string} title @param {string} className */
function heading(column, title, className) {
  const button = element("button", "", title);
  button.dataset.column = column;
  button.onclick = () => {
    const before = order();
    const sort = before.column == column && !before.descending ? `-${column}` : column;
    amend({ sort: sort == "age" ? "" : sort });
  };
  return Object.assign(element("div", className, button), { role: "columnheader" });
}

/** The buttons are replaced only when the columns change, or an update could swallow a click. */
function showHeadings() {
  const keys = columns.map(({ key }) => key);
  if (headings.dataset.keys != keys.join(" ")) {
    headings.dataset.keys = keys.join(" ");
    headings.replaceChildren(
      heading("node", "Node", "node"),
      heading("age", "Age", "age"),
      ...keys.map((key) => heading(`key.${key}`, key, "value")),
      heading("text", "Text", ""),
    );
  }
  const { column, descending } = order();
  for (const button of headings.querySelectorAll("button")) {
    const direction = descending ? "descending" : "ascending";
    button.parentElement?.setAttribute(
      "aria-sort",
      button.dataset.column == column ? direction : "none",
    );
  }
}

/** @param {Entry[]} entries Newest first. @param {string} id Our node's. */
export function show(entries, id) {
  const current = body.contains(document.activeElement) && rows[viewport.current]?.id;
  const { column, descending } = order();
  [rows, columns, own] = [sorted(entries, column, descending), columnsOf(entries), id];
  const widths = columns.map(({ width }) => `${width + 2}ch`);
  list.style.setProperty("--keys", widths.join(" ") || " ");
  list.ariaRowCount = String(rows.length + 1);
  body.style.height = `${rows.length * ROW_HEIGHT}px`;
  showHeadings();
  viewport.reset(
    rows.length,
    rows.findIndex((entry) => entry.id === current),
  );
}

/**
 * Whether changing the list would move something that is being read. In any order but that of
 * age most rows keep their places, and a status board is worth nothing unless it is up to date.
 */
export const isInUse = () =>
  (order().column == "age" && list.scrollTop > ROW_HEIGHT / 2) || isHeld(body);

export const toTop = () => list.scrollTo({ top: 0 });

list.addEventListener("scroll", () => viewport.paint(), { passive: true });
addEventListener("resize", () => viewport.paint());

setInterval(() => {
  for (const [index, row] of viewport.drawn) showAge(row, rows[index]);
}, 1000);
