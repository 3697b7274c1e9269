// Whatever comes from the model is set as text, never as markup. The page changes nothing:
// a visitor's likes stay in this tab.
const byId = (id) => document.getElementById(id);
const titles = new Map();
const liked = new Set();
let token = "";
let firstUser = "";
let latest = 0;

async function ask(path, body) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const reply = await fetch(path, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  byId("token-form").hidden = reply.status !== 401;
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.detail);
  return answer;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const name = (item) => item.title || item.item_id;

function row(item) {
  titles.set(item.item_id, name(item));
  const link = element("a", { href: `#item=${encodeURIComponent(item.item_id)}`, dir: "auto" }, name(item));
  const about = element("div", { className: "about" }, link);
  const [reason] = item.reasons ?? [];
  if (reason) {
    const words = reason.words.length ? ` · ${reason.words.join(", ")}` : "";
    about.append(element("div", { className: "why" }, `because of ${name(reason)}${words}`));
  }
  const toggle = () => {
    if (!liked.delete(item.item_id)) liked.add(item.item_id);
    go("visitor");
  };
  const label = liked.has(item.item_id) ? "Unlike" : "Like";
  const score = element("span", { className: "score" }, item.score?.toFixed(2) ?? "");
  return element("li", {}, about, score, element("button", { onclick: toggle, title: "As a new visitor" }, label));
}

function asVisitor(right, { items }) {
  const likes = [...liked].reverse().map((id) => ({ item_id: id, title: titles.get(id) }));
  const hint = likes.length ? "" : "Like something, and watch the list change. Nothing is saved.";
  return { left: "You liked", likes, hint, right, items };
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
    return { left: `User ${id}: topics and likes`, topics, likes: likes.items, hint, right: "Recommended", items };
  },
  async query(query) {
    return asVisitor(`For “${query}”`, await ask("recommendations", { query }));
  },
  async item(id) {
    return asVisitor(`Similar to ${titles.get(id) ?? id}`, await ask(`items/${encodeURIComponent(id)}/similar`));
  },
  async visitor() {
    if (liked.size) {
      const question = { liked: [...liked], reasons: true, unknown: "ignore" };
      return asVisitor("Recommended for you", await ask("recommendations", question));
    }
    const { lists } = await ask("recommendations", { user_ids: [`visitor ${Math.random()}`], fallback: "popular" });
    return asVisitor("Popular", lists[0]);
  },
};

async function describeModel() {
  const model = await ask("model");
  byId("size").textContent = `${model.users.toLocaleString()} users, ${model.items.toLocaleString()} items`;
  byId("users").replaceChildren(...model.some_users.map((value) => element("option", { value })));
  [firstUser] = model.some_users;
}

async function show() {
  const turn = ++latest;
  try {
    if (!firstUser) await describeModel();
    const [[kind, value] = []] = new URLSearchParams(location.hash.slice(1));
    const view = await (Object.hasOwn(views, kind) ? views[kind](value) : views.user(firstUser));
    if (turn !== latest) return;
    byId("left-title").textContent = view.left;
    byId("right-title").textContent = view.right;
    byId("hint").textContent = view.hint;
    byId("topics").replaceChildren(...(view.topics ?? []).map((words) => element("li", {}, words.join(", "))));
    byId("likes").replaceChildren(...view.likes.map(row));
    byId("items").replaceChildren(...view.items.map(row));
    byId("problem").hidden = true;
  } catch (error) {
    if (turn === latest) Object.assign(byId("problem"), { textContent: error.message, hidden: false });
  }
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
