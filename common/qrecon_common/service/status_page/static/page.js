// The verdict and the latest figures, and the loop that keeps the page up to date.

import { refreshBlocks } from "./blocks.js";
import { showPlots } from "./plots.js";
import { Refusal, ago, ask, byId, element, percent, qberOf, ratio, short, table, whole, withCode } from "./text.js";

const REFRESH_MILLISECONDS = 2000;
const spans = [...byId("spans").children];
let span = spans.find((each) => each.value === new URLSearchParams(location.search).get("span"))?.value ?? "5m";
let said;

function showVerdict({ level, headline, reason, advice }, warnings, role) {
  // A screen reader announces each change.
  if (said === (said = JSON.stringify([headline, reason, advice, warnings]))) return;
  document.title = [headline, role, "qrecon"].filter(Boolean).join(" · ");
  byId("verdict").className = level;
  byId("verdict").replaceChildren(
    element("h2", "", headline),
    element("p", "", ...withCode(reason)),
    element("p", "quiet", ...withCode(advice)),
  );
  byId("warnings").replaceChildren(...warnings.map((each) => element("li", "", "Warning: ", ...withCode(each))));
}

function showTiles(status) {
  const ended = status.keys.filter((block) => block.ended_at != null).sort((a, b) => b.ended_at - a.ended_at);
  const [last = {}] = ended;
  const recent = ended.slice(0, 6);
  const seconds = last.ended_at - recent.at(-1)?.ended_at;
  // As in the verdict: five of the usual pauses, and a minute at least.
  const stopped = status.now - last.ended_at > Math.max((5 * seconds) / (recent.length - 1), 60);
  const made = recent.slice(0, -1).filter((block) => block.secret_bits != null);
  const rate = made.length && seconds ? made.reduce((sum, block) => sum + block.secret_bits, 0) / seconds : null;
  const [shownRate, period] = rate != null && stopped ? [0, "since the latest block"] : [rate, `over the last ${whole(seconds)} s`];
  const delivers = status.stock_keys != null;
  const tiles = [
    ["Secret bits a second", short(shownRate), rate == null ? "no rate yet" : period],
    ["Error rate (QBER)", percent(qberOf(last)), "of the latest block"],
    ["Efficiency f", ratio(last.efficiency), "of the latest block"],
    ["Latest block", ended.length ? ago(status.now - last.ended_at) : "–", `${whole(status.queued_keys)} in the queue`],
    ["Authentication keys", whole(status.pool_keys), "one for each block"],
    ["Keys in stock", whole(status.stock_keys), delivers ? "of 256 bits each" : "key delivery is off"],
  ];
  const tile = ([name, value, note]) =>
    element("div", "card", element("dt", "", name), element("dd", "value", value), element("dd", "quiet", note));
  byId("tiles").replaceChildren(...tiles.map(tile));
}

function showStreams(streams) {
  const amount = (name) => (stream) => `${whole(stream[name])} ${stream.records ? "rounds" : "bits"}`;
  const state = ({ paused, finished, full, detail }) =>
    paused ? "paused" : finished ? "finished" : [full && "full", detail].filter(Boolean).join(", ") || "running";
  const columns = [
    ["Stream", "clipped", (stream) => stream.name],
    ["Written", "number", amount("position")],
    ["Lag", "number", (stream) => `${amount("lag")(stream)}, ${stream.lag_seconds.toFixed(1)} s`],
    ["Blocks", "number", (stream) => whole(stream.blocks)],
    ["Dropped", "number", amount("dropped")],
    ["Slips", "number", (stream) => whole(stream.slips)],
    ["State", "", state],
  ];
  byId("streams").hidden = !streams.length;
  byId("streams").replaceChildren(table(columns, streams));
}

async function refreshPlots() {
  const asked = span;
  for (const each of spans) each.setAttribute("aria-pressed", each.value === span);
  const history = await ask("history", { span });
  if (asked === span) showPlots(history);
}

async function refresh() {
  let status;
  try {
    status = await ask("status");
    const role = status.role === "bob" ? "Bob" : "Alice";
    byId("role").textContent = `${role}'s node`;
    showTiles(status);
    showStreams(status.streams);
    byId("assumed").replaceChildren(...status.assumed.map((each) => element("p", "quiet", each)));
    const reads = await Promise.allSettled([refreshPlots(), refreshBlocks()]);
    const failure = reads.find((each) => each.reason)?.reason;
    if (failure && !(failure instanceof Refusal)) throw failure;
    const stale = failure ? [`the plots and blocks are out of date: ${failure.message}`] : [];
    showVerdict(status.verdict, [...status.warnings, ...stale], role);
    document.body.classList.toggle("stale", Boolean(failure));
  } catch (error) {
    const reason = "What is shown below is out of date.";
    const advice = "Check that the node is running. This page keeps trying.";
    showVerdict({ level: "bad", headline: "The node does not answer", reason, advice }, []);
    document.body.classList.add("stale");
    console.warn(error);
  }
  setTimeout(refresh, REFRESH_MILLISECONDS * (document.hidden ? 10 : 1));
}

for (const button of spans) {
  button.onclick = () => {
    span = button.value;
    history.replaceState(null, "", `?span=${span}`);
    refreshPlots();
  };
}
refresh();
