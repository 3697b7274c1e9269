// The view that says whether the server is working, and how good its model is.

import { element, heading, itemList, note, table, title } from "./parts.js";
import { ask } from "./server.js";

const UNITS = [["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1]];

const SECONDS_OF_A_WARNING = 3600;
const ABOUT_NDCG =
  "NDCG is 1 if a list starts with all that the user went on to like, and 0 if it has none of it. " +
  "Recall is the share of those likes that it has. Compare the rows with each other, and not with 1.";

const whole = (number) => Math.round(number ?? 0).toLocaleString();

function age(seconds) {
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? UNITS.at(-1);
  return `${Math.round(seconds / size)} ${unit}`;
}

function failuresOf(model) {
  const refusedFile = model.refused_file && `The model's file is not being served. ${model.refused_file}`;
  return [...Object.values(model.problems), refusedFile, model.retraining_failure].filter(Boolean);
}

// Something that has not happened again for a while is in the table, but is no warning any more.
function warningsOf(model) {
  const { traffic, seconds_since } = model;
  const counted = {
    errors: "request(s) failed in the server. Its log has the cause.",
    events_rejected: "event(s) were rejected for an unknown item. Send new items before their events.",
    changes_refused: "change(s) were refused. Check the sender's token, and what it sends.",
  };
  if (!traffic.events_accepted) {
    counted.events_ignored = "event(s) were ignored, and none was accepted. Check their names and times.";
  }
  const isRecent = (kind) => seconds_since[kind] < SECONDS_OF_A_WARNING;
  const last = (kind) => `The last was at ${new Date(Date.now() - 1000 * seconds_since[kind]).toLocaleTimeString()}.`;
  const warnings = Object.keys(counted).filter(isRecent).map((kind) => `${whole(traffic[kind])} ${counted[kind]} ${last(kind)}`);
  if (isRecent("events_doubted")) {
    warnings.push(`Some events' names are not understood. The replies to them say which. ${last("events_doubted")}`);
  }
  if (model.changes_left_out) {
    warnings.push(`${whole(model.changes_left_out)} change(s) in the journal cannot be taken in. The log has the cause.`);
  }
  if (!model.takes_changes) warnings.push("This server takes no changes. Start it with CDLKERAS_TOKEN set.");
  return warnings;
}

function stateBox(level, label, sentences) {
  const lines = sentences.map((sentence) => element("p", {}, sentence));
  const checked = note(`Checked at ${new Date().toLocaleTimeString()}`);
  return element("div", { id: "state", className: level }, element("strong", {}, label), ...lines, checked);
}

function stateOf(model) {
  const failures = failuresOf(model);
  const warnings = warningsOf(model);
  if (failures.length) return stateBox("failing", "Failing", [...failures, ...warnings]);
  if (warnings.length) return stateBox("warning", "Working, with warnings", warnings);
  return stateBox("good", "Working", []);
}

function trafficTable(traffic) {
  const likedShare = (100 * traffic.lists_liked_ratio).toFixed(1);
  return table("Since the server started, without this page's own requests", [
    ["Requests", whole(traffic.requests)],
    ["Mean latency", `${(1000 * traffic.mean_seconds).toFixed(1)} ms`],
    ["Errors", whole(traffic.errors)],
    ["Changes refused", whole(traffic.changes_refused)],
    ["Events accepted", whole(traffic.events_accepted)],
    ["Events ignored", whole(traffic.events_ignored)],
    ["Events rejected", whole(traffic.events_rejected)],
    ["Lists", whole(traffic.lists)],
    ["Lists that fell back on the popular one", whole(traffic.fallbacks)],
    ["Lists that got a like", `${whole(traffic.lists_liked)} (${likedShare}%)`],
  ]);
}

function validationTable({ measured, metrics }) {
  const systems = Object.entries(metrics);
  const names = Object.keys(systems[0][1]);
  const rows = systems.map(([system, values]) => [system, ...names.map((name) => values[name].toFixed(3))]);
  return table(`Held out in tuning: ${measured}`, [["", ...names], ...rows]);
}

function columnsTable({ columns, columns_at_random }) {
  const bestFirst = Object.entries(columns).sort(([, first], [, second]) => second - first);
  if (bestFirst.length < 2) return null;
  const rows = [...bestFirst, ["(a random order)", columns_at_random]];
  const caption = "Which columns mattered: NDCG on new items, by each column alone";
  return table(caption, rows.map(([name, ndcg]) => [name, ndcg.toFixed(3)]));
}

export async function health() {
  let model;
  try {
    model = await ask("model");
  } catch (error) {
    if (error.status === 401) throw error;
    return { first: [title("Health"), stateBox("failing", "Not answering", [error.message])], refreshes: true, isFailing: true };
  }
  const aboutModel = table("The model", [
    ["Version", model.version],
    ["Age", age(model.traffic.model_age_seconds)],
    ["Changes in the journal", whole(model.traffic.journal_entries)],
  ]);
  const validation = model.validation.map(validationTable);
  validation.push(note(validation.length ? ABOUT_NDCG : "This model has no validation result."));
  const facts = element("div", { id: "facts" }, stateOf(model), aboutModel, trafficTable(model.traffic), ...validation);
  const second = [heading("Trending"), itemList("likes", model.trending), columnsTable(model)];
  return { first: [title("Health"), facts], second, refreshes: true, isFailing: failuresOf(model).length > 0 };
}
