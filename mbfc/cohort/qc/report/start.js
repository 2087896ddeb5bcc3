// Draws the page, and connects the mouse and the keyboard.

drawTable();
drawPlots();
drawViewer();
fillMenus();
applyFilters();

// If a local file asks for its storage while it loads, a busy Chromium may hand it an empty copy,
// and then drops all that the page saves, with no error. That was never seen to happen once the page
// had waited for an animation frame.
requestAnimationFrame(() => {
  loadRatings();
  scans.forEach(showRatingInTable);
  applyFilters();
  if (byId("viewer").open) showSwitches();
});

const BUTTONS = {
  export: exportRatings,
  previous: () => stepViewer(-1),
  next: () => stepViewer(1),
  close: () => byId("viewer").close(),
  swap: swapByHand,
  flicker: () => toggle("flickers"),
  outline: () => toggle("showsOutline"),
};
const VIEWER_KEYS = {
  j: BUTTONS.next,
  ArrowRight: BUTTONS.next,
  k: BUTTONS.previous,
  ArrowLeft: BUTTONS.previous,
  " ": BUTTONS.swap,
  f: BUTTONS.flicker,
  o: BUTTONS.outline,
};
for (const rating of [0, ...Object.keys(RATINGS)]) VIEWER_KEYS[rating] = () => rateOpenScan(Number(rating));

for (const id in BUTTONS) byId(id).addEventListener("click", BUTTONS[id]);
byId("filters").addEventListener("input", applyFilters);
byId("filters").addEventListener("submit", event => event.preventDefault());
byId("viewer").addEventListener("close", () => {
  if (!byId("viewer").open) setAddress("#");
});

document.addEventListener("click", event => {
  const scan = scans[event.target.dataset.scan];
  if (!scan) return;
  event.preventDefault();
  openViewer(scan);
});

document.addEventListener("keydown", event => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches?.("input, select")) return;
  if (byId("viewer").open) {
    if (!(event.key in VIEWER_KEYS)) return;
    event.preventDefault();
    VIEWER_KEYS[event.key]();
  } else if (event.key === "j" && shownScans().length > 0) {
    openViewer(shownScans()[0]);
  }
});

document.addEventListener("DOMContentLoaded", () => {
  const named = scans.find(scan => location.hash === `#scan-${scan.ratingKey}`);
  if (named) openViewer(named);
  else if (byId("viewer").open) showScan(viewer.scan);
});
