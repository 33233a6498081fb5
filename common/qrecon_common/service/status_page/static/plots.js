// The plots over time, drawn by uPlot.

import { byId, element, moment, short, whole } from "./text.js";

const COLOURS = { qber_basis_1: "--second", qber: "--third", rate: "--good", efficiency: "--third" };
const FROM_ZERO = ["qber", "rate", "stock"];
// The steps between ticks, in seconds, and uPlot's formats for steps of a day and of a minute.
const STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 7200, 14400].map((minutes) => 60 * minutes);
const TICKS = [
  [86400, "{MMM} {D}", null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", null, null, null, null, null, null, 1],
];
const shown = new Map();
let latest;

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
export const axisStyle = () => ({
  stroke: colour("--quiet"),
  font: "11px system-ui, sans-serif",
  ticks: { show: false },
  gap: 4,
  grid: { stroke: colour("--line"), width: 1 },
});
const size = (figure, name) => ({ width: figure.clientWidth - 16, height: ["qber", "rate"].includes(name) ? 200 : 150 });

function range(name, least, most) {
  if (least == null) return [0, 1];
  if (FROM_ZERO.includes(name)) return [0, 1.1 * most || 1];
  if (name === "efficiency") return [Math.min(1, least), most + 0.02 + 0.1 * Math.abs(most - 1)];
  const margin = Math.max(0.1 * (most - least), 2);
  return [Math.max(least - margin, 0), most + margin];
}

function create(name, plot, curves, figure) {
  const axis = axisStyle();
  const counted = !["qber", "efficiency"].includes(name);
  const tick = (value) => (name === "pool" || !counted ? value.toLocaleString("en") : short(value));
  const series = curves.map((curve) => {
    const stroke = colour(COLOURS[curve] ?? "--first");
    return {
      label: plot.curves[curve],
      stroke,
      width: 1.75,
      fill: ["rate", "stock"].includes(name) ? `${stroke}22` : undefined,
      // A value between two gaps has no line, so it gets a dot.
      points: {
        show: false,
        size: 5,
        fill: stroke,
        filter: ({ data }, at) =>
          data[at].flatMap((value, i, all) => (value != null && all[i - 1] == null && all[i + 1] == null ? [i] : [])),
      },
      value: (_, value) => (counted ? whole(value) : (value?.toFixed(3) ?? "–")),
    };
  });
  const options = {
    ...size(figure, name),
    padding: [14, 14, 0, 0],
    cursor: { y: false, drag: { x: false, y: false }, sync: { key: "time" } },
    scales: { x: { range: () => [latest.from, latest.to] }, y: { range: (_, least, most) => range(name, least, most) } },
    axes: [
      { ...axis, size: 26, space: 52, incrs: STEPS, values: TICKS },
      { ...axis, size: 52, space: 28, values: (_, ticks) => ticks.map((each) => (counted && each % 1 ? "" : tick(each))) },
    ],
    series: [{ label: " ", value: (_, time) => moment(time) }, ...series],
  };
  return new uPlot(options, [[], ...curves.map(() => [])], figure);
}

export function showPlots(history) {
  latest = history;
  for (const [name, plot] of Object.entries(history.plots)) {
    if (!shown.has(name)) {
      const figure = element("figure", "card", element("figcaption", "", plot.title), element("p", "absent", plot.absent));
      figure.id = `plot-${name}`;
      figure.classList.toggle("single", Object.keys(plot.curves).length === 1);
      byId("plots").append(figure);
      shown.set(name, { figure });
      new ResizeObserver(() => shown.get(name).chart?.setSize(size(figure, name))).observe(figure);
    }
    const held = shown.get(name);
    const curves = Object.keys(plot.curves).filter((curve) => history.columns[curve].some((each) => each != null));
    const look = `${curves} ${colour("--card")}`;
    if (held.look !== look) {
      held.chart?.destroy();
      Object.assign(held, { look, chart: create(name, plot, curves, held.figure) });
    }
    held.figure.classList.toggle("empty", !curves.length);
    held.chart.setData([history.columns.time, ...curves.map((curve) => history.columns[curve])]);
  }
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => latest && showPlots(latest));
