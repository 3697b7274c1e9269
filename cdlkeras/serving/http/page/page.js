// Shows the view that the address names, and keeps the reader's place while it changes.

import { element, liked, saveLikes } from "./parts.js";
import { ask, setToken } from "./server.js";
import { views } from "./views.js";

const SECONDS_TO_REFRESH = 3;

const byId = (id) => document.getElementById(id);
const scrollPositions = new Map(); // by history entry
let shownEntry = null;
let shownPlace = {}; // what the opening page shows, which its address does not say
let model = null;
let latestTurn = 0; // a reply that a later request has overtaken is dropped
let refreshTimer = null;

async function describeModel() {
  model = await ask("model");
  byId("size").textContent = `${model.users.toLocaleString()} users, ${model.items.toLocaleString()} items`;
  byId("users").replaceChildren(...model.some_users.map((value) => element("option", { value })));
}

function currentPlace() {
  return new URLSearchParams(location.hash.slice(1));
}

async function currentView(held) {
  if (!model) await describeModel();
  else describeModel().catch(() => {}); // for the header. The view's own requests report a failure
  const place = currentPlace();
  const [[name, value] = []] = place;
  const context = { place, model, held };
  if (Object.hasOwn(views, name)) return views[name](value, context);
  const [firstUser] = model.some_users;
  return firstUser === undefined ? views.visitor("", context) : views.user(firstUser, context);
}

function draw({ first = [], second = [], fields = {}, place = {}, error = null }) {
  shownPlace = place;
  byId("first").replaceChildren(...first.filter(Boolean));
  byId("second").replaceChildren(...second.filter(Boolean));
  for (const [id, value] of Object.entries(fields)) byId(id).value = value;
  showProblem(error);
}

function showProblem(error) {
  byId("problem").textContent = error?.message ?? "";
  byId("problem").hidden = !error;
  byId("token-form").hidden = error?.status !== 401;
  if (error && !isOutage(error)) scrollTo(0, 0);
  if (error?.status === 401) byId("token").select();
}

function isOutage(error) {
  return error.status === 0 || error.status > 500;
}

function setBusy(isBusy) {
  byId("loading").hidden = !isBusy;
  byId("main").setAttribute("aria-busy", isBusy);
}

// Asks for the current view, and has `drawView` put it on the page.
async function load(drawView, held) {
  const turn = ++latestTurn;
  clearTimeout(refreshTimer);
  const view = await currentView(held).catch((error) => ({ error }));
  if (turn !== latestTurn) return;
  setBusy(false);
  if (view.error && isOutage(view.error)) {
    // What is on the page stays, until the server is back.
    showProblem(view.error);
    refreshTimer = setTimeout(() => load(drawView, held), 1000 * SECONDS_TO_REFRESH);
  } else if (view.error) {
    draw(view);
  } else {
    drawView(view);
  }
  if (view.refreshes) refreshTimer = setTimeout(refresh, 1000 * SECONDS_TO_REFRESH);
}

// Drawing anew would clear the text that the reader has selected, so only bad news does then.
function refresh() {
  if (getSelection().isCollapsed) redraw();
  else load((view) => view.isFailing && !byId("state").matches(".failing") && draw(view));
}

// Shows the place in the address: a new one from its top, an earlier one where it was left.
function arrive() {
  if (!history.state) history.replaceState({ entry: `${Date.now()} ${latestTurn}` }, "");
  const { entry } = history.state;
  shownEntry = null;
  setBusy(true);
  load((view) => {
    // What had the focus is about to go, which would send a keyboard back to the top.
    const hadFocus = byId("main").contains(document.activeElement);
    draw(view);
    if (hadFocus) byId("list-title").focus({ preventScroll: true });
    scrollTo(0, scrollPositions.get(entry) ?? 0);
    shownEntry = entry;
  });
}

function controlsOf(container) {
  return [...container.querySelectorAll("a, button")];
}

// Finds a control again after drawing; or, if it has gone, the one that took its place.
function successorOf(control, column, position) {
  const controls = controlsOf(column);
  const key = control.dataset.key;
  const same = key && controls.find((other) => other.dataset.key === key);
  return same || controls[Math.min(position, controls.length - 1)] || byId("list-title");
}

// Draws the same place again. The focus stays, and what has it stays where it is on the screen.
function redraw(held) {
  return load((view) => {
    const focused = document.activeElement;
    const column = focused.closest("main > section");
    const position = column ? controlsOf(column).indexOf(focused) : -1;
    const top = focused.getBoundingClientRect().top;
    const scrolled = scrollY;
    draw({ ...view, fields: {} });
    scrollTo(0, scrolled);
    if (!column) return;
    if (position < 0) return byId("list-title").focus({ preventScroll: true });
    // After "Show more", reading goes on with the first of the new entries.
    const isMore = focused.dataset.action === "more";
    const successor = isMore ? controlsOf(column)[position] : successorOf(focused, column, position);
    successor?.focus({ preventScroll: true });
    const isSameRow = focused.dataset.item && successor?.dataset.key === focused.dataset.key;
    if (isSameRow) scrollBy(0, successor.getBoundingClientRect().top - top);
  }, held);
}

const actions = {
  like(control) {
    const { item, title } = control.dataset;
    if (!liked.delete(item)) liked.set(item, title);
    saveLikes();
    // The server may be slow, and a second press must not take the first back unseen.
    control.textContent = liked.has(item) ? "Unlike" : "Like";
    control.setAttribute("aria-disabled", true);
    setBusy(true);
    const position = [...byId("items").children].indexOf(control.closest("li"));
    redraw(position < 0 ? null : { item: { item_id: item, title }, position });
  },
  forget() {
    liked.clear();
    saveLikes();
    redraw();
  },
  more() {
    const place = currentPlace();
    if (!place.size) place.set("user", shownPlace.user);
    place.set("more", Number(place.get("more") ?? 0) + 1);
    history.replaceState(history.state, "", `#${place}`);
    redraw();
  },
};

function go(place) {
  const hash = `#${new URLSearchParams(place)}`;
  if (location.hash === hash) arrive();
  else location.hash = hash;
}

function onSubmit(id, handle) {
  byId(`${id}-form`).addEventListener("submit", (event) => {
    event.preventDefault();
    handle(byId(id).value.trim());
  });
}

byId("main").addEventListener("click", (event) => {
  const control = event.target.closest("button[data-action]");
  const isSecondOfDouble = event.detail > 1;
  if (!control || isSecondOfDouble || control.hasAttribute("aria-disabled")) return;
  control.focus({ preventScroll: true }); // Safari gives a clicked button none
  actions[control.dataset.action](control);
});
// A link to the address that is already open changes nothing by itself.
addEventListener("click", (event) => {
  if (event.target.closest("a")?.href === location.href) arrive();
});
onSubmit("user", (user) => go({ user }));
onSubmit("query", (query) => go({ query }));
onSubmit("token", (token) => {
  setToken(token);
  arrive();
});
addEventListener("scroll", () => {
  if (shownEntry) scrollPositions.set(shownEntry, scrollY);
});
addEventListener("hashchange", arrive);
history.scrollRestoration = "manual";
arrive();
