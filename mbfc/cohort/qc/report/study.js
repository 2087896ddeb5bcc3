// The study's data, and helpers that all parts of the page share.

const byId = id => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const scans = study.scans;
scans.forEach((scan, index) => { scan.index = index; });

const naturalOrder = new Intl.Collator(undefined, { numeric: true }).compare;
const unnamedGroup = scans.some(scan => scan.group) ? "other" : "all scans";
for (const scan of scans) scan.groupName = scan.group || unnamedGroup;
const groupNames = [...new Set(scans.map(scan => scan.groupName))].sort(naturalOrder);

const percent = value => value === undefined ? "" : `${(100 * value).toFixed(1)}%`;
const isOverLimit = (scan, measure) => measure.limit !== null && scan.values[measure.name] > measure.limit;

// Text only ever enters the page as text, so that no file's name can be markup.
function addElement(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  if (className) element.className = className;
  return element;
}
