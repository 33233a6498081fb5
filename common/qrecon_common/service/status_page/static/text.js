// Asking the node, and writing its answers. Text only ever becomes text nodes, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** The node writes commands between backticks. */
export const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? element("code", "", part) : part));

export class Refusal extends Error {}

export async function ask(view, query = {}) {
  const response = await fetch(`api/${view}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(30000) });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

const orDash = (format) => (value) => (value == null ? "–" : format(value));
export const whole = orDash((value) => Math.round(value).toLocaleString("en"));
export const percent = orDash((value) => `${(100 * value).toFixed(2)}%`);
export const ratio = orDash((value) => value.toFixed(3));
// Swedish spells a local time as ISO 8601 does.
export const moment = orDash((seconds) => new Date(1000 * seconds).toLocaleString("sv"));
export const short = orDash(new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 }).format);

export function ago(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.max(Math.floor(seconds / size), 0)} ${unit} ago`;
}

/** A block that failed may still have measured its test basis. */
export const qberOf = (block) => block.qber ?? block.qber_basis_1 ?? block.qber_basis_0;

/** Each column is [heading, class, a function from a row to its cell]. */
export function table(columns, rows) {
  const head = element("tr", "", ...columns.map(([name, kind]) => element("th", kind === "number" ? kind : "", name)));
  const line = (row, at) => element("tr", "", ...columns.map(([, kind, cell]) => element("td", kind, cell(row, at))));
  return element("table", "rows", element("thead", "", head), element("tbody", "", ...rows.map(line)));
}
