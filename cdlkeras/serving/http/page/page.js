// Whatever comes from the model is set as text, never as markup. The page changes nothing:
// a visitor's likes stay in this tab.

const PAGE = 20;
const byId = (id) => document.getElementById(id);
const liked = new Map(JSON.parse(sessionStorage.getItem("liked") ?? "[]")); // titles by id
let token = "";
let firstUser = "";
let latest = 0;

async function ask(path, body) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const reply = await fetch(path, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  byId("token-form").hidden = reply.status !== 401;
  const answer = await reply.json().catch(() => ({ detail: `The server replied ${reply.status}.` }));
  if (!reply.ok) throw new Error(answer.detail);
  return answer;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const name = (item) => item.title || item.item_id;
const link = (place, text) => element("a", { href: `#${new URLSearchParams(place)}`, dir: "auto" }, text);
const note = (text) => element("div", { className: "why" }, text);

function because(item) {
  const [reason] = item.reasons ?? [];
  if (!reason) return [];
  if (reason.terms.trend) return [note("trending now")];
  return [note(`because of ${name(reason)}${reason.words.length ? ` · ${reason.words.join(", ")}` : ""}`)];
}

function likeButton(item) {
  const label = liked.has(item.item_id) ? "Unlike" : "Like";
  const onclick = () => {
    if (!liked.delete(item.item_id)) liked.set(item.item_id, name(item));
    sessionStorage.setItem("liked", JSON.stringify([...liked]));
    go("visitor");
  };
  return element("button", { onclick, title: "As a new visitor", ariaLabel: `${label} ${name(item)}` }, label);
}

function itemRow(item, offered) {
  const about = element("div", { className: "about" }, link({ item: item.item_id }, name(item)), ...because(item));
  const score = element("span", { className: "score" }, item.score?.toFixed(2) ?? "");
  return element("li", {}, about, score, ...(offered ? [likeButton(item)] : []));
}

function personRow({ user_id, items, count }) {
  const others = count > items.length ? `, and ${count - items.length} more` : "";
  const about = [link({ user: user_id }, user_id), note(items.map(name).join(" · ") + others)];
  return element("li", {}, element("div", { className: "about" }, ...about));
}

function table(caption, rows) {
  const row = ([label, ...cells]) =>
    element("tr", {}, element("th", { scope: "row" }, label), ...cells.map((cell) => element("td", {}, cell)));
  return element("table", {}, element("caption", {}, caption), ...rows.map(row));
}

function asVisitor(title, { items }) {
  const likes = [...liked].reverse().map(([item_id, title]) => ({ item_id, title }));
  const hint = likes.length ? "" : "Like something, and watch the list change. Nothing is saved.";
  return { title, items, side: "You liked", likes, ownLikes: true, hint };
}

function age(seconds) {
  const [unit, size] = [["days", 86400], ["hours", 3600], ["minutes", 60]].find(([, x]) => seconds >= 2 * x) ?? ["seconds", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

function validationTable({ measured, metrics }) {
  const systems = Object.entries(metrics);
  const rows = systems.map(([system, own]) => [system, ...Object.values(own).map((x) => x.toFixed(3))]);
  return table(`Held out in tuning: ${measured}`, [["", ...Object.keys(systems[0][1])], ...rows]);
}

const views = {
  async user(id) {
    const [likes, { topics }, { items }] = await Promise.all(
      ["likes?limit=30", "topics", "recommendations?reasons=true&fallback=popular"].map((what) =>
        ask(`users/${encodeURIComponent(id)}/${what}`),
      ),
    );
    byId("user").value = id;
    const hint = likes.count > likes.items.length ? `and ${likes.count - likes.items.length} more` : "";
    return { title: `Recommended for ${id}`, items, side: "Their topics and likes", topics, likes: likes.items, hint };
  },
  async users(item, place) {
    const offset = Number(place.get("from") ?? 0);
    const query = new URLSearchParams({ limit: PAGE, offset, ...(item && { liked: item }) });
    const { users, count } = await ask(`users?${query}`);
    const whose = item ? ` who liked ${name(await ask(`items/${encodeURIComponent(item)}`))}` : "";
    const more = offset + PAGE < count && link({ users: item, from: offset + PAGE }, "More users");
    const hint = item ? "" : "To find those who like something, search for it and open it.";
    return { title: `${count.toLocaleString()} users${whose}`, people: users, more, hint };
  },
  async query(query) {
    byId("query").value = query;
    return asVisitor(`For “${query}”`, await ask("recommendations", { query }));
  },
  async item(id) {
    const part = encodeURIComponent(id);
    const [item, { items }, fans] = await Promise.all(
      [`items/${part}`, `items/${part}/similar`, `users?liked=${part}&limit=5`].map((path) => ask(path)),
    );
    const about = [`id ${id}`, ...(item.listed ? [] : ["removed"]), ...item.tags].join(" · ");
    const more = fans.count > 5 && link({ users: id }, `All ${fans.count.toLocaleString()} who liked it`);
    const side = `Liked by ${fans.count.toLocaleString()}`;
    return { title: `Similar to ${name(item)}`, items, side, topics: [[about]], fans: fans.users, hint: more };
  },
  async visitor() {
    const question = { liked: [...liked.keys()], reasons: true, fallback: "popular" };
    return asVisitor(liked.size ? "Recommended for you" : "Popular", await ask("recommendations", question));
  },
  async health() {
    const { traffic, ...model } = await ask("model");
    const count = (key) => Math.round(traffic[key] ?? 0).toLocaleString();
    const troubles = [...Object.values(model.problems), model.refused_file, traffic.retrain_failed && "Retraining failed."];
    const facts = [
      table("The model", [
        ["State", troubles.filter(Boolean).join(" ") || "Working"],
        ["Version", model.version],
        ["Age", age(traffic.model_age_seconds)],
        ["Changes in the journal", count("journal_entries")],
      ]),
      table("Since the server started", [
        ["Requests", count("requests")],
        ["Mean latency", `${(1000 * traffic.mean_seconds).toFixed(1)} ms`],
        ["Errors", count("errors")],
        ["Events", count("events")],
        ["Lists", count("lists")],
        ["Lists that fell back on the popular one", count("fallbacks")],
        ["Lists that got a like", `${count("lists_liked")} (${(100 * traffic.lists_liked_ratio).toFixed(1)}%)`],
      ]),
      ...(model.validation.length ? model.validation.map(validationTable) : [note("This model has no validation result.")]),
    ];
    return { title: "Health", facts, side: "Trending", likes: model.trending };
  },
};

async function describeModel() {
  const model = await ask("model");
  byId("size").textContent = `${model.users.toLocaleString()} users, ${model.items.toLocaleString()} items`;
  byId("users").replaceChildren(...model.some_users.map((value) => element("option", { value })));
  [firstUser] = model.some_users;
}

function draw(view) {
  const fill = (id, entries, row) => byId(id).replaceChildren(...(entries ?? []).map(row));
  byId("list-title").textContent = view.title;
  byId("side-title").textContent = view.side ?? "";
  for (const id of ["more", "hint"]) byId(id).replaceChildren(view[id] || "");
  for (const id of ["people", "fans"]) fill(id, view[id], personRow);
  fill("facts", view.facts, (made) => made);
  fill("topics", view.topics, (words) => element("li", {}, words.join(", ")));
  fill("likes", view.likes, (item) => itemRow(item, view.ownLikes));
  fill("items", view.items, (item) => itemRow(item, true));
}

function busy(is) {
  byId("loading").hidden = !is;
  byId("main").ariaBusy = is;
}

async function show() {
  const turn = ++latest;
  busy(true);
  try {
    if (!firstUser) await describeModel();
    const place = new URLSearchParams(location.hash.slice(1));
    const [[kind, value] = []] = place;
    const view = await (Object.hasOwn(views, kind) ? views[kind](value, place) : views.user(firstUser));
    if (turn !== latest) return;
    // What had the focus is about to go, which would send a keyboard back to the top.
    const refocus = byId("main").contains(document.activeElement);
    draw(view);
    if (refocus) byId("list-title").focus();
    byId("problem").hidden = true;
  } catch (error) {
    if (turn === latest) Object.assign(byId("problem"), { textContent: error.message, hidden: false });
  }
  if (turn === latest) busy(false);
}

function go(place) {
  if (location.hash === `#${place}`) show();
  else location.hash = place;
}

for (const kind of ["user", "query", "token"]) {
  byId(`${kind}-form`).onsubmit = (event) => {
    event.preventDefault();
    if (kind !== "token") return go(`${kind}=${encodeURIComponent(byId(kind).value)}`);
    token = byId(kind).value;
    show();
  };
}
addEventListener("hashchange", show);
show();
