// A block of time tags: its coincidence peak and its clock, which come from published tags alone.

import { axisStyle, colour } from "./plots.js";
import { element, percent, whole } from "./text.js";

const figures = (value) => value?.toLocaleString("en", { maximumSignificantDigits: 4 }) ?? "–";
const nanoseconds = (seconds) => 1e9 * seconds;

function plot(title, [across, up], data, line) {
  const figure = element("figure", "card single", element("figcaption", "", title));
  const axis = { ...axisStyle(), values: (_, ticks) => ticks.map(figures) };
  const options = {
    width: 300,
    height: 190,
    padding: [14, 14, 0, 0],
    cursor: { y: false, drag: { x: false, y: false } },
    scales: { x: { time: false } },
    axes: [
      { ...axis, size: 22, label: across, labelSize: 18, labelFont: axis.font },
      { ...axis, size: 52, space: 28 },
    ],
    series: [
      { label: " ", value: (_, value) => figures(value) },
      { label: up, value: (_, value) => figures(value), width: 1.75, points: { show: data[0].length < 2 }, ...line },
    ],
  };
  const chart = new uPlot(options, data, figure);
  // A closed dialog has no width.
  new ResizeObserver(() => figure.clientWidth && chart.setSize({ width: figure.clientWidth - 16, height: 190 })).observe(figure);
  return figure;
}

export function pairingSection(found) {
  const middle = (found.peak_counts.length - 1) / 2;
  const peak = [found.peak_counts.map((_, bin) => nanoseconds((bin - middle) * found.peak_bin_seconds)), found.peak_counts];
  const clock = [found.clock_seconds, found.clock_wander_seconds.map(nanoseconds)];
  const facts = [
    `Bob's clock less Alice's: ${found.offset_seconds.toFixed(9)} s`,
    `drift ${found.drift_ppm.toFixed(3)} ppm`,
    `locked ${percent(found.locked_share)} of the time`,
    `peak ${figures(nanoseconds(found.peak_width_seconds))} ns rms`,
    `${whole(found.coincidences)} coincidences, about ${whole(found.accidentals)} by chance`,
  ];
  const [first, third] = [colour("--first"), colour("--third")];
  const plots = element(
    "div",
    "",
    plot("Coincidence peak", ["Bob's time less Alice's (ns)", "Pairs"], peak, { stroke: first, fill: `${first}22` }),
    plot("Clock, less its steady drift (ns)", ["Seconds from the start", "ns"], clock, { stroke: third }),
  );
  plots.id = "pairing";
  return [element("h3", "", "How its tags were paired"), element("p", "quiet", facts.join(" · ")), plots];
}
