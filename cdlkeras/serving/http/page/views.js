// Each view asks the server, and returns what goes into the page's `first` and `second` column.
// It is given the value of its own name in the address; and the whole address, as `place`.

import { health } from "./health.js";
import { lift } from "./lift.js";
import { button, element, heading, itemList, liked, link, nameOf, note, personList, table, title } from "./parts.js";
import { ask } from "./server.js";

const LIST_LENGTH = 10;
const LIKES_AT_FIRST = 30;
const USERS_A_PAGE = 20;
const FANS_SHOWN = 5;
const MOST_A_REQUEST = 1000;
const LEAST_SCORE_OF_A_MATCH = 1.5; // a search gives related items less

// How many entries to show, which doubles with each "Show more".
function lengthIn(place, atFirst) {
  return atFirst * 2 ** Number(place.get("more") ?? 0);
}

// Lets one part of a view fail without the rest.
function orProblem(request) {
  return request.catch((error) => ({ items: [], problem: error.message }));
}

function ownLikes() {
  const likes = [...liked].reverse().map(([item_id, title]) => ({ item_id, title }));
  const hint = note("Like something, and your recommendations follow. Nothing is saved.");
  const actions = element("p", { className: "actions" }, link({ visitor: "" }, "Your recommendations"), button("Start afresh", "forget"));
  return [heading("You liked"), itemList("likes", likes, { likeable: true }), likes.length ? actions : hint];
}

async function likesOf(userPath, length) {
  const items = [];
  for (;;) {
    const limit = Math.min(length - items.length, MOST_A_REQUEST);
    const page = await ask(`${userPath}/likes?limit=${limit}&offset=${items.length}`);
    items.push(...page.items);
    if (!page.items.length || items.length >= Math.min(length, page.count)) return { items, count: page.count };
  }
}

async function user(id, { place }) {
  const path = `users/${encodeURIComponent(id)}`;
  const [likes, { topics = [] }, { items, arm }] = await Promise.all([
    likesOf(path, lengthIn(place, LIKES_AT_FIRST)),
    orProblem(ask(`${path}/topics`)),
    ask(`${path}/recommendations?reasons=true&fallback=popular`),
  ]);
  const isHeldOut = arm === "holdout";
  const hasLikes = likes.count > 0 && !isHeldOut;
  const first = [
    title(hasLikes ? `Recommended for ${id}` : `Popular items for ${id}`),
    !hasLikes && note(`This user ${isHeldOut ? "is in the holdout" : "has no likes yet"}, so they get the most popular items.`),
    itemList("items", items, { scoreName: hasLikes ? "score" : "popularity" }),
    hasLikes && note("A higher score is a better fit for this user. It is not a probability."),
  ];
  const unseen = likes.count - likes.items.length;
  const second = [
    heading("Their topics and likes"),
    element("ul", { id: "topics" }, ...topics.map((words) => element("li", {}, words.join(", ")))),
    itemList("likes", likes.items),
    unseen > 0 && button(`Show more of the other ${unseen.toLocaleString()}`, "more"),
  ];
  return { first, second, fields: { user: id }, place: { user: id } };
}

async function users(itemId, { place }) {
  const offset = Number(place.get("from") ?? 0);
  const query = new URLSearchParams({ limit: USERS_A_PAGE, offset });
  let whose = "";
  if (itemId) {
    query.set("liked", itemId);
    whose = ` who liked ${nameOf(await ask(`items/${encodeURIComponent(itemId)}`))}`;
  }
  const { users: people, count } = await ask(`users?${query}`);
  const next = offset + USERS_A_PAGE;
  const first = [
    title(`${count.toLocaleString()} users${whose}`),
    personList("people", people),
    next < count && element("p", {}, link({ users: itemId, from: next }, "More users")),
  ];
  return { first, second: [!itemId && note("To find those who like something, search for it and open it.")] };
}

async function query(text, { place }) {
  const length = Math.min(lengthIn(place, LIST_LENGTH), MOST_A_REQUEST);
  const [hits, withThatId] = await Promise.allSettled([
    ask("recommendations", { query: text, k: length }),
    ask(`items/${encodeURIComponent(text)}`),
  ]);
  // A search is a list, and so leaves out what was removed.
  const removed = withThatId.value?.listed === false ? [{ ...withThatId.value, summary: "It was removed, and is in no list." }] : [];
  if (hits.reason && !removed.length) throw hits.reason;
  const { items = [], unknown_words = [] } = hits.value ?? {};
  const matches = items.filter((item) => item.score >= LEAST_SCORE_OF_A_MATCH);
  const related = items.slice(matches.length);
  const first = [
    title(`For “${text}”`),
    removed.length > 0 && itemList("removed", removed),
    unknown_words.length > 0 && note(`No item has ${unknown_words.map((word) => `“${word}”`).join(" or ")}.`),
    !matches.length && !removed.length && note("No item has all of these words."),
    itemList("items", matches, { likeable: true }),
    related.length > 0 && heading("Related items"),
    itemList("related", related, { likeable: true }),
    items.length === length && length < MOST_A_REQUEST && button("Show more", "more"),
  ];
  return { first, second: ownLikes(), fields: { query: text } };
}

function aboutItem(item) {
  const cells = Object.entries(item.columns).map(([name, cell]) => [name, item.categories[name]?.join(", ") ?? cell]);
  const rows = [["id", item.item_id], ...cells];
  const shown = Object.values(item.columns).join(" ").toLowerCase();
  const otherTags = item.tags.filter((tag) => !shown.includes(tag));
  if (otherTags.length) rows.push(["tags", otherTags.join(", ")]);
  if (!item.listed) rows.push(["listed", "no, it was removed"]);
  return element("div", { id: "columns" }, heading(nameOf(item)), table("What the model knows of it", rows));
}

async function item(id, { model }) {
  const part = encodeURIComponent(id);
  const [found, similar, companions, fans] = await Promise.all([
    ask(`items/${part}`),
    orProblem(ask(`items/${part}/similar`)),
    model.has_orders ? orProblem(ask("goes-with", { item_ids: [id], k: FANS_SHOWN })) : { items: [] },
    ask(`users?liked=${part}&limit=${FANS_SHOWN}`),
  ]);
  const first = [
    title(`Similar to ${nameOf(found)}`),
    Boolean(similar.problem) && note(similar.problem),
    itemList("items", similar.items, { scoreName: "similarity", likeable: true }),
    companions.items.length > 0 && heading("Goes with it in an order"),
    itemList("companions", companions.items, { likeable: true }),
  ];
  const count = fans.count.toLocaleString();
  const second = [
    aboutItem(found),
    heading(`Liked by ${count}`),
    personList("fans", fans.users),
    fans.count > FANS_SHOWN && element("p", {}, link({ users: id }, `All ${count} who liked it`)),
  ];
  return { first, second };
}

// `held` is the row that was just liked or unliked. It stays under the pointer while the rest change.
async function visitor(_, { held }) {
  const latestLikes = [...liked.keys()].slice(-MOST_A_REQUEST);
  // An item that was liked may have gone since, with a rollback.
  const question = { liked: latestLikes, reasons: true, fallback: "popular", unknown: "ignore" };
  const reply = await ask("recommendations", question);
  const items = reply.items.filter((entry) => entry.item_id !== held?.item.item_id);
  if (held) items.splice(held.position, 0, { ...held.item, summary: liked.has(held.item.item_id) ? "You liked this." : "" });
  const first = [
    title(liked.size ? "Recommended for you" : "Popular"),
    itemList("items", items.slice(0, LIST_LENGTH), { scoreName: liked.size ? "score" : "popularity", likeable: true, steady: true }),
  ];
  return { first, second: ownLikes() };
}

export const views = { user, users, query, item, visitor, health, lift };
