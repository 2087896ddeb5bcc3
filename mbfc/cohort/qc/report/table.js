// The table of scans, with its filters and its sorting.

const tableBody = document.querySelector("tbody");
const NEEDS_A_LOOK = "needs a look";
const UNRATED = "unrated";
let scansInOrder = [...scans];

const numberColumn = (title, valueOf, className = "") => ({
  title, className, compare: (first, second) => valueOf(first) - valueOf(second),
});
const textColumn = (title, textOf) => ({
  title, className: "", compare: (first, second) => naturalOrder(textOf(first), textOf(second)),
});
const COLUMNS = [
  textColumn("Scan", scan => scan.name),
  numberColumn("Status", scan => scan.index), // The scans come with the most urgent first.
  ...study.measures.map(measure => numberColumn(measure.title, scan => scan.values[measure.name] ?? -1, "number")),
  textColumn("Group", scan => scan.group),
  numberColumn("Rating", scan => scan.rating ?? 0),
  textColumn("Notes", scan => scan.notes.join(" ")),
];

function drawTable() {
  for (const column of COLUMNS) {
    const heading = addElement(document.querySelector("thead tr"), "th", "", column.className);
    addElement(heading, "button", column.title);
    heading.addEventListener("click", () => sortBy(column, heading));
    if (column.title === "Status") heading.setAttribute("aria-sort", "ascending");
  }
  for (const scan of scans) {
    scan.row = addElement(tableBody, "tr");
    const link = addElement(addElement(scan.row, "td"), "a", scan.name);
    link.href = `#scan-${scan.ratingKey}`;
    link.dataset.scan = scan.index;
    addElement(addElement(scan.row, "td"), "span", scan.state, `badge ${scan.state}`);
    for (const measure of study.measures) addValue(scan.row, "td", scan, measure);
    addElement(scan.row, "td", scan.group);
    scan.ratingCell = addElement(scan.row, "td");
    addElement(scan.row, "td", scan.notes.join(" ")).title = scan.notes.join("\n"); // The cell shows two lines.
  }
}

function showRatingInTable(scan) {
  scan.ratingCell.textContent = RATINGS[scan.rating] ?? "";
}

function addValue(parent, tag, scan, measure) {
  const className = isOverLimit(scan, measure) ? "number over-limit" : "number";
  addElement(parent, tag, percent(scan.values[measure.name]), className);
}

function sortBy(column, heading) {
  const descending = heading.getAttribute("aria-sort") === "ascending";
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  scansInOrder = [...scans].sort(column.compare);
  if (descending) scansInOrder.reverse();
  for (const scan of scansInOrder) tableBody.append(scan.row);
}

// Each filter's menu, and the choices in it that a scan answers to.
const MENUS = {
  "filter-state": scan => ["ok", "skipped"].includes(scan.state) ? [scan.state] : [NEEDS_A_LOOK, scan.state],
  "filter-flag": scan => scan.unchanged ? [...scan.flags, "unchanged"] : scan.flags,
  "filter-group": scan => [scan.groupName],
  "filter-rating": scan => [RATINGS[scan.rating] ?? UNRATED],
};

function fillMenus() {
  const inUse = id => [...new Set(scans.flatMap(MENUS[id]))];
  const choices = {
    "filter-state": inUse("filter-state"),
    "filter-flag": inUse("filter-flag").sort(),
    "filter-group": groupNames,
    "filter-rating": [UNRATED, ...Object.values(RATINGS)],
  };
  for (const id in choices) {
    byId(id).add(new Option("all", ""));
    for (const choice of choices[id]) byId(id).add(new Option(choice, choice));
  }
}

function applyFilters() {
  const sought = byId("filter-text").value.trim().toLowerCase();
  const chosenMenus = Object.keys(MENUS).filter(id => byId(id).value);
  for (const scan of scans) {
    const hasText = [scan.name, ...scan.notes].some(text => text.toLowerCase().includes(sought));
    const passes = hasText && chosenMenus.every(id => MENUS[id](scan).includes(byId(id).value));
    if (scan.row.hidden === passes) {
      scan.row.hidden = !passes;
      for (const dot of scan.dots) dot.classList.toggle("filtered-out", !passes);
    }
  }
  const rated = scans.filter(scan => scan.rating).length;
  byId("shown").textContent = `${shownScans().length} of ${scans.length} shown, ${rated} rated`;
}

function shownScans() {
  return scansInOrder.filter(scan => !scan.row.hidden);
}
