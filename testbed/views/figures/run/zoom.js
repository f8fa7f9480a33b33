// Puts a view that zooms and shows values in place of each figure that carries a chart, as zoom.py writes it.
// chart.py explains the fields. The picture stays for printing, and for a browser without scripts.
(() => {
  "use strict";
  const POINT = 1.6; // pixels
  const INCH = 115, LEFT = 58, RIGHT = 10, TOP = 4, AXIS = 19, FAINT = "#66707d", INK = "#1c2430";
  const HUGE = 1e100;
  const STYLE = `
    .zoom { position: relative; font-size: 12.5px; line-height: 1.35; background: #fff; color: ${INK};
      outline-offset: 4px; }
    .zoom-bar, .zoom-head { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 14px; }
    .zoom-bar { position: sticky; top: 0; z-index: 1; gap: 4px 6px; padding: 4px 0; background: #fff;
      color: ${FAINT}; }
    .zoom-bar button { min-width: 36px; height: 30px; font: inherit; }
    .zoom-head { margin: 4px ${RIGHT}px 0 ${LEFT}px; justify-content: flex-end; overflow-wrap: anywhere; }
    .zoom-head b { margin-right: auto; }
    .zoom-head canvas { width: 26px; height: 12px; margin-right: 4px; vertical-align: -1px; }
    .zoom-plot { display: block; width: 100%; cursor: crosshair; touch-action: pan-y; user-select: none; }
    .zoom-note { margin-left: ${LEFT}px; color: ${FAINT}; }
    .zoom-values { position: absolute; z-index: 2; max-width: 90%; padding: 4px 8px; border-radius: 4px;
      border: 1px solid #c3c9d1; background: #fffffff0; pointer-events: none; white-space: pre-wrap; }
    @media (max-width: 600px) { .zoom-head, .zoom-note { margin-left: 0; } }
    @media screen { .zoomable > .scroll { display: none; } }
    @media print { .zoom { display: none; } }`;

  // Numbers

  const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

  /** The position of the last of the rising `times` that is at most `time`, or -1. */
  function before(times, time) {
    let low = -1, high = times.length;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (times[middle] <= time) low = middle; else high = middle;
    }
    return low;
  }

  function nearest(times, time) {
    const k = Math.max(before(times, time), 0);
    return k + 1 < times.length && times[k + 1] - time < time - times[k] ? k + 1 : k;
  }

  /** With six digits, or as many as show a change of `detail`. */
  function written(x, detail = Infinity) {
    if (!Number.isFinite(x)) return Number.isNaN(x) ? "none" : x > 0 ? "∞" : "-∞";
    const digits = clamp(Math.ceil(Math.log10(Math.abs(x) / detail)) + 1 || 0, 6, 17);
    const rounded = Number(x.toPrecision(digits)), size = Math.abs(rounded);
    return size && (size < 1e-4 || size >= 10 ** digits) ? rounded.toExponential() : String(rounded);
  }

  function multiples(low, high, step) {
    const first = Math.ceil(low / step), count = clamp(Math.floor(high / step) - first + 1, 0, 200);
    return Array.from({ length: count }, (_, k) => Number(((first + k) * step).toPrecision(15)));
  }

  function roundTicks(low, high, most) {
    const power = 10 ** Math.floor(Math.log10(high - low));
    let found = [];
    for (const share of [5, 2, 1, 0.5, 0.2, 0.1, 0.05]) {
      const finer = multiples(low, high, share * power);
      if (finer.length > most + 1 && found.length > 1) break;
      found = finer;
    }
    return found;
  }

  /** For a chart with dates: milliseconds, as if its clock were UTC. */
  const epoch = (chart) => Date.parse(`${chart.origin.replace(" ", "T").slice(0, 23)}Z`);
  const dated = (chart, t) => new Date(Math.round(epoch(chart) + 1000 * t)).toISOString().replace("T", " ");

  function instant(chart, t, detail) {
    return chart.origin ? dated(chart, t).replace(detail > 1 ? /\.\d+Z/ : /(\.000)?Z/, "") : `${written(t, detail)} s`;
  }

  function timeTicks(chart, [low, high], most) {
    if (!chart.origin) return roundTicks(low, high, most).map((t) => [t, written(t, (high - low) / 50)]);
    const least = (high - low) / most, start = epoch(chart) / 1000, day = 86400;
    const steps = [0.001, 0.01, 0.1, 1, 5, 15, 60, 300, 900, 3600, 10800, 21600, 43200];
    const step = steps.find((size) => size >= least) || day * Math.ceil(least / day);
    const part = step >= day ? [0, 10] : step >= 3600 ? [5, 16] : [11, step >= 60 ? 16 : step >= 1 ? 19 : 23];
    return multiples(start + low, start + high, step).map((t) => [t - start, dated(chart, t - start).slice(...part)]);
  }

  function decoded(data) {
    const arrays = data.arrays.map(([type, text]) => {
      const letters = atob(text), bytes = new Uint8Array(letters.length);
      for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
      return new window[`${type}Array`](bytes.buffer);
    });
    const filled = (node) => {
      if (Array.isArray(node)) return node.map(filled);
      if (node === null || typeof node !== "object") return node;
      if ("array" in node) return arrays[node.array];
      return Object.fromEntries(Object.entries(node).map(([key, item]) => [key, filled(item)]));
    };
    return filled({ ...data, arrays: [] });
  }

  // Axes

  /** The first and last position of the samples that show between two times. */
  function within(times, [low, high]) {
    return [Math.max(before(times, low), 0), Math.min(before(times, high) + 1, times.length - 1)];
  }

  const seriesOf = (plot) => [
    ...plot.curves.map((curve) => [curve.time, curve.y, true]),
    ...plot.bands.flatMap((band) => [[band.time, band.lower, false], [band.time, band.upper, false]]),
  ];

  /** Limits for the values in view. They stay within `usual` for as long as most of each series does. */
  function rescaled(series, view, usual, levels = []) {
    let low = Infinity, high = -Infinity, away = false;
    for (const [times, values] of series) {
      let seen = 0, outside = 0;
      for (let k = Math.max(before(times, view[0]), 0); k < times.length && times[k] <= view[1]; k++) {
        if (!(Math.abs(values[k]) <= HUGE)) continue;
        [low, high, seen] = [Math.min(low, values[k]), Math.max(high, values[k]), seen + 1];
        outside += values[k] < usual[0] || values[k] > usual[1];
      }
      away ||= 2 * outside > seen;
    }
    if (low > high) return usual;
    if (!away) [low, high] = [clamp(low, ...usual), clamp(high, ...usual)];
    const reach = high - low;
    for (const y of levels.filter((level) => !reach || (level > low - reach && level < high + reach))) {
      [low, high] = [Math.min(low, y), Math.max(high, y)];
    }
    const margin = high - low > 1e-10 * Math.abs(high) ? 0.1 * (high - low) : 0.1 * Math.abs(high) || 1;
    return [low - margin, high + margin];
  }

  /** The y axis: its limits, a function that is linear in the height, and its ticks with their labels. */
  function yAxis(plot, view, zoomed, height) {
    const levels = plot.levels.map((level) => level.y), fixed = !zoomed || plot.lanes;
    const limits = fixed ? plot.limits : rescaled(seriesOf(plot), view, plot.limits, levels);
    const [unit, decades] = plot.linear || [];
    let scale = (y) => y, ticks = roundTicks(...limits, Math.max(2, Math.floor(height / 26)));
    if (plot.linear && (fixed || Math.max(...limits.map(Math.abs)) > 8 * unit)) {
      const flat = decades / 0.9; // as Matplotlib's symlog
      scale = (y) => (Math.abs(y) <= unit ? (flat * y) / unit : Math.sign(y) * (flat + Math.log10(Math.abs(y) / unit)));
      if (!fixed && seriesOf(plot)[0][1].every((y) => !(y < 0))) limits[0] = Math.max(limits[0], -0.2 * unit);
      const far = limits.map((y) => Math.sign(y) * 10 ** Math.floor(Math.log10(Math.abs(y))));
      const apart = (14 / height) * (scale(limits[1]) - scale(limits[0]));
      ticks = [];
      for (const y of [...levels, far[1], 0, far[0]].filter((y) => y >= limits[0] && y <= limits[1])) {
        if (ticks.every((other) => Math.abs(scale(y) - scale(other)) > apart)) ticks.push(y);
      }
    }
    const label = (y) => {
      if (plot.lanes) return plot.lanes[y][0];
      return plot.linear && levels.includes(y) ? written(Number(y.toPrecision(3))) : written(y, (limits[1] - limits[0]) / 10);
    };
    return { limits, scale, ticks: ((fixed && plot.ticks) || ticks).map((y) => [y, label(y)]) };
  }

  // Drawing

  function sized(canvas, width, height) {
    const ratio = window.devicePixelRatio || 1;
    [canvas.width, canvas.height] = [Math.round(width * ratio), Math.round(height * ratio)];
    const pad = canvas.getContext("2d");
    pad.scale(ratio, ratio);
    pad.font = "11.5px system-ui, sans-serif";
    return pad;
  }

  function stroke(pad, pen, trace) {
    if (!pen.width) return;
    Object.assign(pad, { strokeStyle: pen.colour, lineWidth: pen.width * POINT, lineJoin: "round" });
    pad.setLineDash(pen.dashes.map((length) => length * pen.width * POINT));
    pad.beginPath();
    trace();
    pad.stroke();
  }

  function rule(pad, pen, x0, y0, x1, y1) {
    stroke(pad, pen, () => { pad.moveTo(x0, y0); pad.lineTo(x1, y1); });
  }

  /** Matplotlib's markers as polygons: the corners, the first one's angle in turns, and any inner radius. */
  const SHAPES = {
    o: [16, 0], s: [4, 1 / 8], D: [4, 0], "^": [3, 0], v: [3, 1 / 2], "<": [3, 3 / 4], ">": [3, 1 / 4],
    p: [5, 0], h: [6, 0], "*": [10, 0, 0.45], P: [8, 0, 0.45], X: [8, 1 / 8, 0.45],
  };

  function mark(pad, pen, x, y) {
    const [corners, turn, inner = 1] = SHAPES[pen.marker || "o"], radius = pen.size * POINT * (corners > 10 ? 0.5 : 0.62);
    pad.beginPath();
    for (let k = 0; k < corners; k++) {
      const angle = 2 * Math.PI * (turn + k / corners), r = radius * (k % 2 ? inner : 1);
      pad.lineTo(x + r * Math.sin(angle), y - r * Math.cos(angle));
    }
    pad.closePath();
    Object.assign(pad, { fillStyle: pen.hollow ? "#fff" : pen.colour, strokeStyle: pen.colour, lineWidth: 1 });
    pad.setLineDash([]);
    pad.fill();
    if (pen.hollow) pad.stroke();
  }

  function drawCurve(pad, curve, view, X, Y) {
    const [first, last] = within(curve.time, view), { pen, y } = curve, xs = curve.x || curve.time;
    const there = (k) => k >= first && k <= last && !Number.isNaN(y[k]) && !Number.isNaN(xs[k]);
    stroke(pad, pen, () => {
      for (let k = first; k <= last; k++) {
        if (!there(k)) continue;
        if (there(k - 1)) pad.lineTo(X(xs[k]), Y(y[k])); else pad.moveTo(X(xs[k]), Y(y[k]));
        if (curve.shape === "steps" && k < last) pad.lineTo(X(xs[k + 1]), Y(y[k]));
      }
    });
    const every = curve.shape === "dots" ? 1 : pen.marker ? Math.ceil((last - first + 1) / 6) : 0;
    for (let k = first; k <= last; k++) {
      if (!there(k)) continue;
      if (every && (k - first) % every === every >> 1) mark(pad, pen, X(xs[k]), Y(y[k]));
      else if (!there(k - 1) && !there(k + 1)) mark(pad, { ...pen, size: 2 }, X(xs[k]), Y(y[k]));
    }
  }

  function drawBand(pad, band, view, X, Y) {
    const [first, last] = within(band.time, view), { time, lower, upper } = band;
    pad.fillStyle = band.fill;
    for (let k = first; k <= last; k++) {
      const x = X(time[k]), end = X(k + 1 < time.length ? time[k + 1] : 2 * time[k] - time[Math.max(k - 1, 0)]);
      pad.fillRect(x, Y(upper[k]), Math.max(end - x, 0) + 1, Y(lower[k]) - Y(upper[k]));
    }
  }

  /** Draws a plot, and returns how its times or x values and its y values become pixels. */
  function drawPlot(canvas, chart, plot, view, zoomed) {
    const timed = !plot.x_label, height = Math.round(plot.height * INCH), width = canvas.clientWidth;
    canvas.style.height = `${TOP + height + AXIS}px`;
    const pad = sized(canvas, width, canvas.clientHeight), right = width - RIGHT, bottom = TOP + height;
    const paths = plot.curves.map((curve) => [curve.time, curve.x]);
    const across = timed ? view : zoomed ? rescaled(paths, view, plot.x_limits) : plot.x_limits;
    const { limits, scale, ticks } = yAxis(plot, view, zoomed, height), [low, high] = limits.map(scale);
    const X = (x) => clamp(LEFT + ((x - across[0]) / (across[1] - across[0])) * (right - LEFT), -1e6, 1e6);
    const Y = (y) => clamp(bottom - ((scale(y) - low) / (high - low)) * height, -1e6, 1e6);
    const most = Math.max(2, Math.floor((right - LEFT) / (chart.origin ? 100 : 85)));
    const xTicks = timeTicks(timed ? chart : {}, across, most);

    pad.save();
    pad.beginPath();
    pad.rect(LEFT, TOP, right - LEFT, height);
    pad.clip();
    for (const { spans, fill, between, in_values: inValues } of timed ? [...chart.shades, ...plot.shades] : []) {
      const [y0, y1] = between.map((y) => clamp(inValues ? Y(y) : bottom - y * height, 0, bottom + 1));
      pad.fillStyle = fill;
      for (let k = 0; k < spans.length; k += 2) {
        const [x0, x1] = [spans[k], spans[k + 1]].map((t) => clamp(X(t), 0, width));
        pad.fillRect(x0, y1, Math.max(x1 - x0, 1.5), y0 - y1);
      }
    }
    for (const [x] of xTicks) rule(pad, { colour: "#00000014", width: 0.6, dashes: [] }, X(x), TOP, X(x), bottom);
    for (const band of plot.bands) drawBand(pad, band, view, X, Y);
    const edges = plot.bands.filter((band) => band.edge).flatMap(({ time, lower, upper, edge }) =>
      [lower, upper].map((y) => ({ time, y, pen: edge, shape: "steps" })));
    const moments = timed ? [...chart.moments, ...plot.moments] : [];
    const layers = [
      ...[...edges, ...plot.curves].map((curve) => [curve.pen, () => drawCurve(pad, curve, view, X, Y)]),
      ...plot.levels.map(({ y, pen }) => [pen, () => rule(pad, pen, LEFT, Y(y), right, Y(y))]),
      ...moments.map(({ time, pen }) => [pen, () =>
        (pen.marker ? mark(pad, pen, X(time), TOP + 4) : rule(pad, pen, X(time), TOP, X(time), bottom))]),
    ];
    for (const [, draw] of layers.sort(([a], [b]) => a.layer - b.layer)) draw();
    pad.fillStyle = INK;
    for (const [times, values, infinite] of timed ? seriesOf(plot) : []) { // a bar where a curve is off the axes
      const [first, last] = within(times, view);
      for (let k = first; k <= last; k++) {
        if (!(values[k] < limits[0] || values[k] > limits[1]) || !(infinite || Number.isFinite(values[k]))) continue;
        const x = X(times[k]), wide = Math.max(X(times[Math.min(k + 1, last)]) - x + 1, 3);
        pad.fillRect(x, values[k] > limits[1] ? TOP : bottom - 3, wide, 3);
      }
    }
    pad.restore();

    const frame = { colour: FAINT, width: 0.6, dashes: [] };
    stroke(pad, frame, () => { pad.moveTo(LEFT, TOP); pad.lineTo(LEFT, bottom); pad.lineTo(right, bottom); });
    Object.assign(pad, { fillStyle: FAINT, textAlign: "right", textBaseline: "middle" });
    for (const [y, label] of ticks) {
      rule(pad, frame, LEFT - 3, Y(y), LEFT, Y(y));
      pad.fillText(label, LEFT - 6, clamp(Y(y), 6, bottom), LEFT - 7);
    }
    pad.textAlign = "center";
    for (const [x, label] of xTicks) {
      pad.fillText(label, Math.min(X(x), width - pad.measureText(label).width / 2), bottom + 12);
    }
    return { X, Y, bottom, limits };
  }

  // Values

  /** What a plot holds at `time`, as lines of text. A value from another sample says so. */
  function valuesAt(chart, plot, time, detail, limits) {
    const lines = [], fine = (limits[1] - limits[0]) / 100;
    const from = (t) => (t === time ? "" : ` (at ${instant(chart, t, detail)})`);
    for (const { name, time: times, x, y, shape } of plot.curves) {
      const k = shape === "dots" ? nearest(times, time) : before(times, time);
      if (k < 0 || k >= times.length || (times.length === 1 && times[k] !== time && x)) continue;
      if (!plot.lanes) {
        lines.push(`${name}: ${x ? `${written(x[k])}, ` : ""}${written(y[k], fine)}${from(times[k])}`);
      } else if (shape !== "dots") {
        lines.push(`${name}: mode ${plot.lanes[y[k]].filter(Boolean).join(", ")}`);
      } else if (Math.abs(times[k] - time) < 15 * detail) {
        lines.push(`${name} at ${instant(chart, times[k], detail)}`);
      }
    }
    for (const { name, time: times, lower, upper } of plot.bands) {
      const k = before(times, time);
      const bounds = Number.isNaN(lower[k]) ? "none" : `${written(lower[k], fine)} to ${written(upper[k], fine)}`;
      if (k >= 0) lines.push(`${name}: ${bounds}${from(times[k])}`);
    }
    for (const { name, spans } of [...chart.shades, ...plot.shades]) {
      if (name && spans.some((start, k) => k % 2 === 0 && start <= time && time < spans[k + 1])) lines.push(name);
    }
    return lines;
  }

  /** The time of the sample that the pointer means: the nearest in time, or on a path the nearest point. */
  function sampleAt(plot, view, { X, Y }, time, x, y) {
    const series = plot.curves.length ? plot.curves : plot.bands;
    let found = NaN, least = Infinity;
    for (const curve of series) {
      const [first, last] = curve.x ? within(curve.time, view) : Array(2).fill(nearest(curve.time, time));
      for (let k = first; k <= last; k++) {
        const distance = curve.x ? Math.hypot(X(curve.x[k]) - x, Y(curve.y[k]) - y) : Math.abs(curve.time[k] - time);
        if (distance < least) [found, least] = [curve.time[k], distance];
      }
    }
    return found;
  }

  // The page

  function element(parent, tag, className = "", text = "") {
    return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
  }

  function head(parent, title, colour, entries) {
    const line = element(parent, "div", "zoom-head");
    element(line, "b", "", title).style.color = colour;
    for (const { label, pen, fill } of entries) {
      const item = element(line, "span");
      if (pen || fill) {
        const pad = sized(element(item, "canvas"), 26, 12);
        pad.fillStyle = fill || "#0000";
        pad.fillRect(0, 1, 26, 10);
        if (pen) rule(pad, pen, 0, 6, 26, 6);
        if (pen && pen.marker) mark(pad, pen, 13, 6);
      }
      item.append(label);
    }
  }

  function show(figure, script) {
    const chart = decoded(JSON.parse(script.textContent)), whole = [chart.begin, chart.end];
    const root = Object.assign(document.createElement("div"), { className: "zoom", tabIndex: 0 });
    root.setAttribute("role", "group");
    root.setAttribute("aria-label", `${chart.title}. Keys: + and - zoom, arrows move, Escape shows all.`);
    let view = whole, frames = [], cursor = NaN, selection = null, waiting = false;

    const bar = element(root, "div", "zoom-bar");
    const button = (text, label, action) =>
      Object.assign(element(bar, "button", "", text), { type: "button", title: label, ariaLabel: label, onclick: action });
    button("+", "Zoom in", () => zoom(0.5));
    const resets = [button("−", "Zoom out", () => zoom(2)), button("Reset", "Reset the zoom", () => setView(whole))];
    const status = element(bar, "span", "zoom-status");
    head(root, chart.title, INK, chart.key);
    const canvases = chart.plots.map((plot) => {
      const levels = plot.levels.filter((level) => level.label);
      const named = levels.map(({ label, y, pen }) => ({ label: `${label}: ${written(y)}`, pen }));
      head(root, plot.x_label ? `${plot.title} against ${plot.x_label}` : plot.title, plot.colour, [...plot.key, ...named]);
      return element(root, "canvas", "zoom-plot");
    });
    element(root, "div", "zoom-note", chart.origin ? "time" : "time (s)").style.textAlign = "center";
    const thinned = "This run is long, so only some samples are here: its extremes and steps, and all near the " +
      "attack's start, the harm and the first alarms.";
    for (const remark of [...chart.remarks, ...(chart.thinned ? [thinned] : [])]) element(root, "div", "zoom-note", remark);
    const values = Object.assign(element(root, "div", "zoom-values"), { hidden: true });
    const marks = canvases.map(() => {
      const line = element(root, "div");
      line.style.cssText = "position: absolute; pointer-events: none; display: none";
      return line;
    });

    const pixels = () => canvases[0].clientWidth - LEFT - RIGHT;
    const timeAt = (x) => view[0] + clamp((x - LEFT) / pixels(), 0, 1) * (view[1] - view[0]);
    const xOf = (event) => event.clientX - root.getBoundingClientRect().left;

    function draw() {
      waiting = false;
      if (!root.clientWidth) return;
      const zoomed = view !== whole, detail = (view[1] - view[0]) / 100;
      frames = chart.plots.map((plot, k) => drawPlot(canvases[k], chart, plot, view, zoomed));
      for (const reset of resets) reset.disabled = !zoomed;
      const touch = matchMedia("(pointer: coarse)").matches;
      const hint = touch ? "Drag or pinch to zoom, tap for values" : "Drag to zoom, point for values";
      const range = view.map((t) => instant(chart, t, detail)).join(" to ");
      status.textContent = zoomed ? `${range}${touch ? "" : ". Shift and drag to move"}` : hint;
      showMarks();
    }

    /** The cursor or the selection, across all plots against time. */
    function showMarks() {
      const ends = selection || [cursor, cursor];
      marks.forEach((line, k) => {
        const [x0, x1] = ends.map(frames[k].X).sort((a, b) => a - b);
        const shown = !chart.plots[k].x_label && x0 >= LEFT - 1 && x1 <= LEFT + pixels() + 1;
        Object.assign(line.style, {
          display: shown ? "block" : "none", left: `${x0}px`, width: `${Math.max(x1 - x0, 1.5)}px`,
          background: selection ? "#0072b233" : "#1c2430a0",
          top: `${canvases[k].offsetTop + TOP}px`, height: `${frames[k].bottom - TOP}px`,
        });
      });
    }

    function setView([low, high]) {
      const all = whole[1] - whole[0], span = Math.max(high - low, 1e-9 * all, 1e-12 * Math.abs(high));
      const start = clamp(low, whole[0], whole[1] - span);
      view = span >= all * (1 - 1e-9) ? whole : [start, start + span];
      [cursor, values.hidden] = [NaN, true];
      if (!waiting) requestAnimationFrame(draw);
      waiting = true;
    }

    function zoom(factor, about = (view[0] + view[1]) / 2) {
      setView(view.map((t) => about + factor * (t - about)));
    }

    const move = (share, from = view) => setView(from.map((t) => t + share * (from[1] - from[0])));

    function point(k, event) {
      const plot = chart.plots[k], x = xOf(event), y = event.clientY - canvases[k].getBoundingClientRect().top;
      cursor = sampleAt(plot, view, frames[k], timeAt(x), x, y);
      values.hidden = Number.isNaN(cursor);
      showMarks();
      if (values.hidden) return;
      const detail = (view[1] - view[0]) / pixels();
      const lines = valuesAt(chart, plot, cursor, detail, frames[k].limits);
      values.textContent = [instant(chart, cursor, detail), ...lines].join("\n");
      values.style.left = "0";
      const room = root.clientWidth - values.offsetWidth, left = x + 16 > room ? x - 16 - values.offsetWidth : x + 16;
      const lift = event.pointerType === "touch" ? values.offsetHeight + 24 : -12;
      Object.assign(values.style, { left: `${clamp(left, 0, room)}px`, top: `${canvases[k].offsetTop + y - lift}px` });
    }

    // One pointer selects a stretch, or moves the view: with Shift, or a finger once zoomed. Two pinch.
    const held = new Map();
    let grip = null;
    const regrip = (pans) => { grip = held.size ? { view, xs: [...held.values()], pans } : null; };

    function dragged() {
      const xs = [...held.values()], span = grip.view[1] - grip.view[0];
      if (xs.length > 1) {
        const [then, now] = [grip.xs, xs].map(([a, b]) => [(a + b) / 2 - LEFT, Math.max(Math.abs(a - b), 10)]);
        const wide = (span * then[1]) / now[1], low = grip.view[0] + (then[0] * span - now[0] * wide) / pixels();
        setView([low, low + wide]);
      } else if (Math.abs(xs[0] - grip.xs[0]) < 6) {
        selection = null;
      } else if (grip.pans) {
        move((grip.xs[0] - xs[0]) / pixels(), grip.view);
      } else {
        [selection, values.hidden] = [[timeAt(grip.xs[0]), timeAt(xs[0])].sort((a, b) => a - b), true];
      }
      showMarks();
    }

    function released(event) {
      if (!held.delete(event.pointerId)) return;
      if (selection && event.type === "pointerup" && selection[1] > selection[0]) setView(selection);
      selection = null;
      regrip(true);
      showMarks();
    }

    canvases.forEach((canvas, k) => {
      canvas.onpointermove = (event) => {
        if (!held.has(event.pointerId)) return point(k, event);
        held.set(event.pointerId, xOf(event));
        return dragged();
      };
      canvas.onpointerdown = (event) => {
        point(k, event);
        if (chart.plots[k].x_label || event.button) return;
        canvas.setPointerCapture(event.pointerId);
        held.set(event.pointerId, xOf(event));
        selection = null;
        regrip(event.shiftKey || (event.pointerType === "touch" && view !== whole));
      };
      canvas.onpointerup = canvas.onpointercancel = released;
      canvas.onpointerleave = (event) => {
        if (event.pointerType === "touch") return;
        [cursor, values.hidden] = [NaN, true];
        showMarks();
      };
      canvas.ondblclick = () => setView(whole);
      canvas.addEventListener("wheel", (event) => { // a touchpad's pinch arrives as Ctrl and the wheel
        if (!(event.ctrlKey || event.metaKey) || chart.plots[k].x_label) return;
        event.preventDefault();
        zoom(Math.exp(clamp(event.deltaY, -40, 40) / 100), timeAt(xOf(event)));
      }, { passive: false });
    });
    const keys = {
      "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2), Escape: () => setView(whole),
      ArrowLeft: () => move(-0.2), ArrowRight: () => move(0.2),
    };
    root.onkeydown = (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    };

    script.after(root);
    try {
      draw();
    } catch (error) { // the picture stays
      root.remove();
      throw error;
    }
    figure.classList.add("zoomable");
    let width = root.clientWidth;
    new ResizeObserver(() => {
      if (width !== root.clientWidth) requestAnimationFrame(draw);
      width = root.clientWidth;
    }).observe(root);
  }

  element(document.head, "style", "", STYLE);
  for (const script of document.querySelectorAll('figure > script[type="application/json"]')) {
    queueMicrotask(() => show(script.parentElement, script)); // each by itself, so that a fault stops no other
  }
})();
