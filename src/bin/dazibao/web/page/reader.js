// The open poster: all of its text, its exact bytes, and every node that holds it.

import { seal } from "./poster.js";
import { ago, byId, count, element, pieces, spaced, written } from "./text.js";
import { addressOf, amend, choice } from "./url.js";

/** @import { Poster } from "./wall.js" */

const MAX_AUTHORS = 100;

const reader = /** @type {HTMLDialogElement} */ (byId("reader"));

/** @param {Poster} poster Empty if the wall has no entry with the chosen id. */
export function open(poster) {
  const hex = poster[0]?.hex ?? "";
  byId("missing").hidden = poster.length > 0;
  byId("found").hidden = poster.length == 0;
  byId("full").replaceChildren(written(pieces(hex)));
  byId("length").textContent = String(hex.length / 2);
  byId("dump").textContent = spaced(hex);
  const cut = poster.length > MAX_AUTHORS ? `, the latest ${MAX_AUTHORS} shown` : "";
  byId("copies").textContent = count(poster.length, "node") + cut;
  const authors = poster.slice(0, MAX_AUTHORS).map((entry) => {
    const { id, seqno } = entry;
    const link = element("a", "", element("code", "", id));
    link.setAttribute("href", addressOf({ poster: id, q: "" }));
    return element("li", "", seal(id), link, `seqno ${seqno}, ${ago(entry)}`);
  });
  byId("authors").replaceChildren(...authors);
  if (!reader.open) reader.showModal();
}

export const close = () => reader.close();

reader.onclose = () => {
  if (!choice.poster || reader.open) return;
  // Going back keeps the history short, but would leave the site if a link led straight here.
  if (history.state?.poster) history.back();
  else amend({ poster: "" });
};
