// The members as a status board: one card each, the worst first and then by name.

import { STATES } from "./members.js";
import { seal } from "./poster.js";
import { ageOf, byId, collator, count, element, harmless, say } from "./text.js";
import { addressOf, follow } from "./url.js";

/** @import { Verdict } from "./members.js" */

/** With more, the members that are up show only their names, so that all fit on a screen. */
const ROOMY = 48;
const MAX_CARDS = 1000;
/** The first figures stand in columns, as board.css has them, if they are short. Others are tags. */
const COLUMNS = { count: 5, characters: 6 };
const PERCENTAGE = /^\d+(\.\d+)?%$/;

const list = byId("cards");

/** @param {string[]} pair @param {number} index */
function figure([key, value], index) {
  const shown = element("div", "", element("dt", "", key), element("dd", "", harmless(value)));
  if (index >= COLUMNS.count || Math.max(key.length, value.length) > COLUMNS.characters)
    shown.className = "tag";
  else if (PERCENTAGE.test(value)) {
    shown.className = "meter";
    shown.style.setProperty("--level", value);
  }
  return shown;
}

/** It lasts as long as its member is shown, so that a new report takes nobody's focus away. */
class Card {
  #name = element("a", "");
  #state = element("strong", "");
  #age = element("time", "");
  #report = element("div", "report");
  #author = element("code", "");
  /** @type {Verdict | undefined} */ #verdict;

  /** @param {string} id */
  constructor(id) {
    const heading = element("h2", "", this.#name, this.#state);
    const footer = element("footer", "", this.#age, this.#author, seal(id));
    this.sheet = element("li", "", heading, this.#report, footer);
    this.sheet.onclick = (event) => getSelection()?.toString() || follow(event, { poster: id });
  }

  /** @param {Verdict} verdict @param {string} own Our node's id. */
  show(verdict, own) {
    const { entry, member, state } = verdict;
    if (entry != this.#verdict?.entry) {
      this.#name.replaceChildren(harmless(member.name));
      this.#name.setAttribute("href", addressOf({ poster: entry.id, q: "" }));
      const figures = member.values.filter(([key]) => key != "host" && key != "every");
      this.#report.replaceChildren(element("dl", "", ...figures.map(figure)));
      if (member.note) this.#report.append(element("p", "", harmless(member.note)));
    }
    this.#verdict = verdict;
    this.sheet.className = `card is-${state}`;
    say(this.#state, state);
    say(this.#author, entry.id == own ? "this node" : entry.id.slice(0, 6));
    this.showAge();
  }

  showAge() {
    if (!this.#verdict) return;
    const age = ageOf(this.#verdict.entry);
    say(this.#age, this.#verdict.state == "down" ? `silent for ${age}` : `${age} ago`);
  }
}

/** By id. @type {Map<string, Card>} */
let cards = new Map();

/** @param {Verdict} a @param {Verdict} b */
const worstFirst = (a, b) =>
  STATES.indexOf(a.state) - STATES.indexOf(b.state) ||
  collator.compare(a.member.name, b.member.name) ||
  (a.entry.id < b.entry.id ? -1 : 1);

/** @param {Verdict[]} verdicts @param {string} own Our node's id. */
export function show(verdicts, own) {
  const before = cards;
  cards = new Map();
  for (const verdict of [...verdicts].sort(worstFirst).slice(0, MAX_CARDS)) {
    const card = before.get(verdict.entry.id) ?? new Card(verdict.entry.id);
    card.show(verdict, own);
    cards.set(verdict.entry.id, card);
  }
  for (const [id, { sheet }] of before) if (!cards.has(id)) sheet.remove();
  let next = list.firstElementChild;
  for (const { sheet } of cards.values())
    if (sheet == next) next = sheet.nextElementSibling;
    else list.insertBefore(sheet, next);
  list.classList.toggle("dense", cards.size > ROOMY);
  byId("more").hidden = verdicts.length == cards.size;
  say("more", `Search to find the other ${count(verdicts.length - cards.size, "member")}.`);
}

setInterval(() => cards.forEach((card) => card.showAge()), 1000);
