// What the page shows is kept in its address, so that it can be bookmarked, shared and gone back to.

/**
 * An empty string is the default, and is left out of the address.
 * @typedef {object} Choice
 * @property {string} view "board", "posters" or "list", or else whichever suits the wall.
 * @property {string} q The search.
 * @property {string} sort The list's column, after a minus sign if the order is descending.
 * @property {string} binary "hide" to leave binary entries out.
 * @property {string} poster The id of the node whose poster is open.
 */

/** @returns {Choice} */
function parse() {
  const query = new URLSearchParams(location.search);
  const get = (/** @type {string} */ name) => query.get(name) ?? "";
  const poster = get("poster").toLowerCase();
  return { view: get("view"), q: get("q"), sort: get("sort"), binary: get("binary"), poster };
}

export let choice = parse();
/** @type {(before: Choice) => void} */
let listener = () => {};

/** @param {typeof listener} onChange */
export const watch = (onChange) => void (listener = onChange);

/** The relative address of this page with some choices changed. @param {Partial<Choice>} changes */
export function addressOf(changes) {
  const chosen = Object.entries({ ...choice, ...changes }).filter(([, value]) => value);
  return chosen.length ? `?${new URLSearchParams(chosen)}` : "./";
}

/** @param {Choice} next */
function adopt(next) {
  const before = choice;
  choice = next;
  listener(before);
}

/** Makes a change that Back undoes. @param {Partial<Choice>} changes */
export function go(changes) {
  history.pushState(changes, "", addressOf(changes));
  adopt(parse());
}

/** Follows a link in this page, unless it is for another tab. @param {MouseEvent} click @param {Partial<Choice>} changes */
export function follow(click, changes) {
  if (click.ctrlKey || click.metaKey || click.shiftKey) return;
  click.preventDefault();
  if (addressOf(changes) != addressOf({})) go(changes);
}

/** Makes a change that is not worth a step in the history. @param {Partial<Choice>} changes */
export function amend(changes) {
  adopt({ ...choice, ...changes });
  history.replaceState(history.state, "", addressOf({}));
}

addEventListener("popstate", () => adopt(parse()));
