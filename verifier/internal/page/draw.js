import { percent, svg } from "./dom.js";

const width = 820;

// drawPath draws a route hop by hop, from our own AS, and marks the suspect links.
export function drawPath(route, own) {
  const path = [own, ...route.as_path];
  const span = Math.max(width, 165 * path.length), step = span / path.length, half = 50;
  const parts = path.map((asn, i) => {
    const x = step * (i + 0.5), prover = route.provers.find(p => p.asn === asn);
    const suspect = i > 0 && route.suspects.includes(asn) && route.suspects.includes(path[i - 1]);
    let note = i === 0 ? "this network" : "no prover";
    if (prover) note = prover.recent_probes ? `${percent(prover.response_rate)} answered` : prover.state;
    return [
      i > 0 && svg("line", { class: suspect ? "link suspect" : "link", x1: x - step + half, x2: x - half, y1: 40, y2: 40 }),
      suspect && svg("text", { class: "suspect", x: x - step / 2, y: 28 }, "suspect"),
      svg("rect", { class: `node ${prover?.state ?? "unprobed"}`, x: x - half, y: 22, width: 2 * half, height: 36, rx: 8 }),
      svg("text", { class: "name", x, y: 44 }, `AS${asn}`),
      svg("text", { x, y: 76 }, note),
    ];
  });
  return svg("svg", { id: "path", viewBox: `0 0 ${span} 86`, role: "img", "aria-label": "The advertised path" }, parts);
}

// drawRates draws each prover's response rate over time, against the threshold.
export function drawRates(route, samples) {
  const left = 44, right = width - 90, top = 10, bottom = 150;
  const times = samples.map(s => Date.parse(s.time)), end = times.at(-1), start = Math.min(times[0], end - 30000);
  const x = t => left + (right - left) * (t - start) / (end - start), y = rate => bottom - (bottom - top) * rate;
  const level = (rate, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y(rate), y2: y(rate) });
  const clock = t => new Date(t).toLocaleTimeString();

  const series = route.provers.map((p, i) => {
    // Each line is a little apart from the others, or all at 100% would look like one.
    const steps = samples.map((s, j) => {
      const point = `${x(times[j]).toFixed(1)} ${(y(s.rates[i]) + 2 * i).toFixed(1)}`;
      if (s.rates[i] < 0) return "";
      return j > 0 && samples[j - 1].rates[i] >= 0 ? `L${point}` : `M${point}h0`;
    });
    return [
      svg("path", { class: `series s${i % 4}`, d: steps.join("") }),
      svg("text", { class: `key start s${i % 4}`, x: right + 10, y: top + 6 + 15 * i }, `AS${p.asn}`),
    ];
  });
  const thresholds = [...new Set(route.provers.map(p => p.threshold))].map(t => [
    level(t, "threshold"),
    svg("text", { class: "suspect start", x: left + 4, y: y(t) + 14 }, `threshold ${percent(t)}`),
  ]);
  return svg("svg", { id: "rates", viewBox: `0 0 ${width} 176`, role: "img", "aria-label": "Response rate over time" },
    [0, 0.5, 1].map(rate => [level(rate, "grid"), svg("text", { class: "end", x: left - 6, y: y(rate) + 4 }, percent(rate))]),
    thresholds, series,
    svg("text", { class: "start", x: left, y: bottom + 20 }, clock(start)),
    svg("text", { class: "end", x: right, y: bottom + 20 }, clock(end)));
}
