// A strip plot of each measure, with a row for each group and a dot for each scan.

const PLOT = { width: 320, margin: 16, axisHeight: 16, labelHeight: 14 };
const GOLDEN_RATIO = 0.618034; // Its multiples spread dots evenly, and the same way on every visit.

function addShape(parent, tag, attributes, text = "") {
  const shape = parent.appendChild(document.createElementNS(byId("histograms").namespaceURI, tag));
  for (const name in attributes) shape.setAttribute(name, attributes[name]);
  if (text) shape.textContent = text;
  return shape;
}

function median(values) {
  const sorted = [...values].sort((first, second) => first - second);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

// Returns round values from 0 to at least `largest`.
function axisTicks(largest) {
  const step = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5].find(size => largest <= 5 * size) ?? Math.ceil(largest / 5);
  const count = Math.max(1, Math.ceil(largest / step));
  return Array.from({ length: count + 1 }, (_, index) => index * step);
}

function drawPlots() {
  const measured = scans.filter(scan => scan.histograms);
  const groups = groupNames
    .map(name => ({ name, members: measured.filter(scan => scan.groupName === name) }))
    .filter(group => group.members.length > 0);
  for (const scan of scans) scan.dots = [];
  if (groups.length === 0) return;
  for (const measure of study.measures) {
    const figure = addElement(byId("plots"), "figure");
    const caption = addElement(figure, "figcaption");
    addElement(caption, "b", measure.title);
    addElement(caption, "p", measure.definition, "hint");
    drawPlot(figure, measure, groups);
  }
}

function drawPlot(figure, measure, groups) {
  const valueOf = scan => scan.values[measure.name];
  const largest = groups.flatMap(group => group.members).map(valueOf)
    .reduce((first, second) => Math.max(first, second), measure.limit ?? 0);
  const ticks = axisTicks(largest);
  const xOf = value => PLOT.margin + (PLOT.width - 2 * PLOT.margin) * value / ticks.at(-1);
  const stripHeight = Math.max(18, 80 / groups.length);
  const rowHeight = PLOT.labelHeight + stripHeight + 6;
  const bottom = groups.length * rowHeight;
  const plot = addShape(figure, "svg", { viewBox: `0 0 ${PLOT.width} ${bottom + PLOT.axisHeight}` });
  const addLine = (value, y1, y2, kind) => addShape(plot, "line", { x1: xOf(value), x2: xOf(value), y1, y2, class: kind });

  for (const tick of ticks) {
    addLine(tick, 0, bottom, "grid");
    addShape(plot, "text", { x: xOf(tick), y: bottom + 12, "text-anchor": "middle" }, `${Math.round(100 * tick)}%`);
  }
  if (measure.limit !== null) addLine(measure.limit, 0, bottom, "limit");
  groups.forEach(({ name, members }, row) => {
    const top = row * rowHeight + PLOT.labelHeight;
    addShape(plot, "text", { x: 0, y: top - 4 }, `${name} (${members.length})`);
    for (const scan of [...members].reverse()) { // The most urgent scans are drawn on top.
      const y = top + 3 + (stripHeight - 6) * ((0.5 + scan.index * GOLDEN_RATIO) % 1);
      const dot = addShape(plot, "circle", { cx: xOf(valueOf(scan)), cy: y, r: 3, class: scan.state, "data-scan": scan.index });
      scan.dots.push(dot);
    }
    addLine(median(members.map(valueOf)), top, top + stripHeight, "median");
  });

  // A thousand tooltips would slow the page's start, so each is made when it is first wanted.
  plot.addEventListener("pointerover", ({ target }) => {
    const scan = scans[target.dataset.scan];
    if (scan && !target.firstChild) addShape(target, "title", {}, `${scan.name}: ${percent(valueOf(scan))}`);
  });
}
