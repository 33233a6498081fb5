// The table of blocks, and the view of one. The address's fragment names the block that is open.

import { pairingSection } from "./pairing.js";
import { ask, byId, element, moment, percent, qberOf, ratio, table, whole, withCode } from "./text.js";

const TONES = { done: "good", acknowledged: "good", waiting: "waiting", running: "waiting" };
const pages = [];
let older, drawn;

const fragment = (block) => `#${new URLSearchParams({ block: block.key_id })}`;
const state = (block) =>
  element("span", `state ${TONES[block.state] ?? "bad"}`, block.state === "acknowledged" ? "done" : block.state);

export async function refreshBlocks() {
  const before = pages.at(-1);
  const page = await ask("blocks", before ? { before } : {});
  if (before !== pages.at(-1)) return;
  older = page.older;
  byId("older").disabled = !older;
  byId("newer").disabled = !pages.length;
  if (drawn === (drawn = JSON.stringify(page))) return;
  const rows = table(
    [
      ["Key ID", "clipped", (block) => Object.assign(element("a", "", block.key_id), { href: fragment(block) })],
      ["State", "", state],
      ["Ended", "quiet", (block) => moment(block.ended_at)],
      ["Key bits", "number", (block) => whole(block.key_bits)],
      ["QBER", "number", (block) => percent(qberOf(block))],
      ["f", "number", (block) => ratio(block.efficiency)],
      ["Leaked", "number", (block) => whole(block.leaked_bits)],
      ["Secret", "number", (block) => whole(block.secret_bits)],
      ["Seconds", "number", (block) => ratio(block.seconds)],
      ["Note", "clipped quiet", (block) => block.detail || (block.warnings[0] ?? "")],
    ],
    page.blocks,
  );
  page.blocks.forEach((block, at) => (rows.tBodies[0].rows[at].onclick = () => (location.hash = fragment(block))));
  const focused = byId("blocks").querySelector("a:focus")?.href;
  byId("blocks").replaceChildren(page.blocks.length ? rows : element("p", "quiet", "No block has been submitted yet."));
  [...rows.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
}

function step({ name, meaning, lost, left }, total) {
  const bar = element("div", "bar");
  for (const [kind, bits] of [["left", left], ["lost", lost]]) {
    if (bits) bar.appendChild(element("span", kind)).style.width = `${(100 * bits) / total}%`;
  }
  const figure = element("div", "number", lost ? `−${whole(lost)}` : whole(lost ?? left));
  return element("div", lost == null ? "step total" : "step", element("div", "", name, element("small", "", meaning)), bar, figure);
}

function frameTable(frames) {
  const hashes = (frame) =>
    element("div", "", ...frame.verifications.map(({ tag, equal }) => element("div", "", `${tag} ${equal ? "✓" : "✗"}`)));
  return table(
    [
      ["Frame", "number", (_, at) => whole(at + 1)],
      ["Bits", "number", (frame) => whole(frame.bits)],
      ["Matrix set", "hash folded", (frame) => frame.matrix_set_id],
      ["Syndromes", "number", (frame) => whole(frame.syndromes)],
      ["Their bits", "number", (frame) => whole(frame.syndrome_bits)],
      ["Verification hashes", "hash", hashes],
      ["Outcome", "", (frame) => frame.outcome],
    ],
    frames,
  );
}

function frameSection(view) {
  const frames = view.frames;
  const holder = element("div", "card scrolls");
  const more = element("button", "", "More frames");
  const draw = () => {
    holder.replaceChildren(frameTable(frames));
    more.hidden = frames.length >= view.frame_count;
  };
  more.onclick = async () => {
    more.disabled = true;
    const asked = ask("block", { id: view.block.key_id, frame: frames.length });
    frames.push(...(await asked.finally(() => (more.disabled = false))).frames);
    draw();
  };
  draw();
  return [element("h3", "", `Frames (${whole(view.frame_count)})`), holder, more];
}

function costSection(costs) {
  const columns = [
    ["Imperfection", "", (cost) => cost.name],
    ["Bits", "number", (cost) => whole(cost.bits)],
  ];
  return [
    element("h3", "", "What each imperfection cost"),
    element("p", "quiet", "The min-entropy that the same counts would gain without that one alone. These do not add up."),
    element("div", "card scrolls", table(columns, costs)),
  ];
}

function blockBody(view) {
  const { block, steps } = view;
  const facts = [
    ["ended", block.ended_at, moment],
    ["QBER", block.qber_basis_0 == null && block.qber_basis_1 == null ? block.qber : null, percent],
    ["QBER in basis 0:", block.qber_basis_0, percent],
    ["QBER in basis 1:", block.qber_basis_1, percent],
    ["f\u00a0=", block.efficiency, ratio],
    ["receiver:", view.receiver || null, String],
    ["good rounds: at least", view.good_rounds, whole],
  ].flatMap(([name, value, format]) => (value == null ? [] : [` · ${name} ${format(value)}`]));
  const notes = [block.detail, ...block.warnings, view.own_proof, ...view.assumed].filter(Boolean);
  const account = element("div", "", ...steps.map((each) => step(each, steps[0].left)));
  return [
    element("p", "quiet", state(block), ...facts, view.test_key ? " · a test key, so not secret" : ""),
    ...notes.map((note) => element("p", "", ...withCode(note))),
    ...(view.pairing ? pairingSection(view.pairing) : []),
    ...(steps.length ? [element("h3", "", "Where its bits went"), account] : []),
    ...(view.costs.length ? costSection(view.costs) : []),
    ...(view.frame_count ? frameSection(view) : []),
  ];
}

async function followFragment() {
  const id = new URLSearchParams(location.hash.slice(1)).get("block");
  if (!id) return byId("block").close();
  const body = await ask("block", { id }).then(blockBody, (error) => [element("p", "", ...withCode(error.message))]);
  byId("block-name").textContent = id;
  byId("block-body").replaceChildren(...body);
  if (!byId("block").open) byId("block").showModal();
}

byId("older").onclick = () => (older !== pages.at(-1) && pages.push(older), refreshBlocks());
byId("newer").onclick = () => (pages.pop(), refreshBlocks());
byId("find").onkeydown = ({ key, target }) => {
  if (key === "Enter" && target.value) location.hash = fragment({ key_id: target.value });
};
byId("close").onclick = () => byId("block").close();
byId("block").onclose = () => history.replaceState(null, "", location.pathname + location.search);
addEventListener("hashchange", followFragment);
followFragment();
