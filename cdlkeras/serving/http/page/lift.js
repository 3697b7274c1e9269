// The view that says what the model's lists earn, beside a holdout that gets the popular one.

import { element, note, table, title } from "./parts.js";
import { ask } from "./server.js";

const LEVELS = { ahead: "good", behind: "failing" };

const signed = (number) => number.toLocaleString(undefined, { signDisplay: "always", maximumSignificantDigits: 3 });
const plain = (number) => number.toLocaleString(undefined, { maximumSignificantDigits: 3 });

function measureRow(result, name) {
  const [low, estimate, high] = result[`${name}_per_user`];
  const { model, holdout } = result.means[name];
  const interval = low === null ? "too few users" : `${signed(low)} to ${signed(high)}`;
  return [name[0].toUpperCase() + name.slice(1), plain(model), plain(holdout), signed(estimate), interval];
}

export async function lift() {
  let result;
  try {
    result = await ask("lift");
  } catch (error) {
    if (error.status !== 404) throw error;
    return { first: [title("Lift"), note(error.message)] };
  }
  const sentences = [result.summary, ...result.warnings].map((text) => element("p", {}, text));
  const level = (!result.warnings.length && LEVELS[result.verdict]) || "warning";
  const rows = [
    ["", "Model", "Holdout", "Difference", "95% interval"],
    ["Users", result.users.model.toLocaleString(), result.users.holdout.toLocaleString(), "", ""],
    ...["likes", "orders", "value"].map((name) => measureRow(result, name)),
  ];
  const first = [
    title("Lift"),
    element("div", { id: "state", className: level }, ...sentences),
    table("For each user, since their first list", rows),
    note("The holdout gets the plain popular list. Decide beforehand when to read this: looking until it says “ahead” finds gains that are not there."),
  ];
  return { first };
}
