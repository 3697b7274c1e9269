// The pieces that views are made of. Whatever comes from the model is set as text, never as markup.

// The visitor's likes, as titles by id. They stay in this tab: the page changes nothing.
export const liked = new Map(JSON.parse(sessionStorage.getItem("liked") ?? "[]"));

export function saveLikes() {
  sessionStorage.setItem("liked", JSON.stringify([...liked]));
}

// Makes an element. Children that are null or false are left out.
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null && child !== false));
  return made;
}

export const nameOf = (item) => item.title || item.item_id;
export const note = (text) => element("p", { className: "note" }, text);
export const title = (text) => element("h2", { id: "list-title", tabIndex: -1 }, text);
export const heading = (text) => element("h2", {}, text);

export function link(place, text) {
  return element("a", { href: `#${new URLSearchParams(place)}`, dir: "auto" }, text);
}

// page.js runs a button's action, and finds the button again by its key after drawing anew.
export function button(label, action, key = action) {
  const made = element("button", { type: "button" }, label);
  Object.assign(made.dataset, { action, key });
  return made;
}

function likeButton(item, listId) {
  const label = liked.has(item.item_id) ? "Unlike" : "Like";
  const made = button(label, "like", `${listId} ${item.item_id}`);
  Object.assign(made.dataset, { item: item.item_id, title: nameOf(item) });
  made.title = "As a new visitor";
  made.setAttribute("aria-label", `${label} ${nameOf(item)}`);
  return made;
}

function itemRow(item, listId, { scoreName, likeable }, hasNamesake) {
  const about = element(
    "div",
    { className: "about" },
    element("div", { className: "name" }, link({ item: item.item_id }, nameOf(item)), hasNamesake && element("small", {}, item.item_id)),
    Boolean(item.summary) && element("div", { className: "why", title: item.summary }, item.summary),
  );
  const hasScore = Boolean(scoreName) && item.score !== undefined;
  const digits = Number.isInteger(item.score) ? 0 : 2;
  const score = hasScore && element("span", { className: "score" }, `${scoreName} ${item.score.toFixed(digits)}`);
  return element("li", {}, about, score, Boolean(likeable) && likeButton(item, listId));
}

// `look` may have a `scoreName`, which labels the scores, and `likeable`, which adds buttons.
// With `steady`, all rows have one height, so that none moves when the others change.
export function itemList(id, items, look = {}) {
  const names = items.map(nameOf);
  const hasNamesake = (name) => names.indexOf(name) !== names.lastIndexOf(name);
  const rows = items.map((item) => itemRow(item, id, look, hasNamesake(nameOf(item))));
  return element("ol", { id, className: look.steady ? "rows steady" : "rows" }, ...rows);
}

function personRow({ user_id, items, count }) {
  const others = count > items.length ? `, and ${count - items.length} more` : "";
  const likes = element("div", { className: "why" }, items.map(nameOf).join(" · ") + others);
  return element("li", {}, element("div", { className: "about" }, link({ user: user_id }, user_id), likes));
}

export function personList(id, people) {
  return element("ul", { id, className: "rows" }, ...people.map(personRow));
}

// Each row is a label and then its cells.
export function table(caption, rows) {
  function tableRow([label, ...cells]) {
    const filled = cells.map((cell) => element("td", {}, cell));
    return element("tr", {}, element("th", { scope: "row" }, label), ...filled);
  }
  return element("table", {}, element("caption", {}, caption), ...rows.map(tableRow));
}
