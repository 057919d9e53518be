import type UPlot from "uplot";
import type { Snapshot } from "../api.js";

declare const uPlot: typeof UPlot;

const WINDOW_POINTS = 120;
const HEIGHT = 190;

/** Returns a function that adds one snapshot to the chart. */
export function createChart(place: HTMLElement, hasOutcomes: boolean): (snapshot: Snapshot) => void {
  const color = (name: string): string => getComputedStyle(place).getPropertyValue(name);
  const axis = {
    stroke: color("--muted"),
    grid: { stroke: color("--line"), width: 1 },
    ticks: { show: false },
  };
  const fromZero: UPlot.Scale = { range: (_plot, _min, max) => [0, Math.max(5, max * 1.1)] };
  const line = (label: string, name: string, scale: string): UPlot.Series => ({
    label,
    scale,
    stroke: color(name),
    width: 2,
    points: { show: false },
  });
  const data: [number[], number[], number[], number[]] = [[], [], [], []];
  const options: UPlot.Options = {
    width: place.clientWidth,
    height: HEIGHT,
    scales: { messages: fromZero, rate: fromZero },
    legend: { live: false },
    cursor: { show: false },
    axes: [
      {
        ...axis,
        space: 90,
        values: (_plot, times) => times.map((time) => new Date(time * 1000).toTimeString().slice(0, 8)),
      },
      { ...axis, scale: "messages", label: "messages" },
      { ...axis, scale: "rate", label: "a second", side: 1, grid: { show: false } },
    ],
    series: [
      {},
      line("Waiting", "--accent", "messages"),
      line("In flight", "--warn", "messages"),
      // From outside the worker, only the change in depth can be seen.
      line(hasOutcomes ? "Finished a second" : "Net drain a second", "--good", "rate"),
    ],
  };
  const plot = new uPlot(options, data, place);
  new ResizeObserver(() => plot.setSize({ width: place.clientWidth, height: HEIGHT })).observe(place);

  let before: { atSeconds: number; finished: number } | undefined;
  return ({ waiting, inFlight, totals }) => {
    const atSeconds = Date.now() / 1000;
    const finished = totals
      ? totals.processed + totals.duplicate + totals["dead-lettered"]
      : -(waiting + inFlight);
    const rate = before ? Math.max(0, finished - before.finished) / (atSeconds - before.atSeconds) : 0;
    before = { atSeconds, finished };
    for (const [index, value] of [atSeconds, waiting, inFlight, rate].entries()) {
      const series = data[index] ?? [];
      if (series.push(value) > WINDOW_POINTS) series.shift();
    }
    plot.setData(data);
  };
}
