// One scan at a time: its pictures, its measures and its rating.

const FLICKER_MS = 800;
const viewer = {
  scan: null,
  queue: [], // What the filters showed on opening. Rating a scan does not take it out.
  showsAfter: true,
  showsOutline: true,
  flickers: !matchMedia("(prefers-reduced-motion: reduce)").matches,
};

function openViewer(scan) {
  viewer.queue = scan.row.hidden ? scansInOrder : shownScans();
  if (!byId("viewer").open) byId("viewer").showModal();
  byId("viewer").focus();
  showScan(scan);
}

function stepViewer(step) {
  const scan = viewer.queue[viewer.queue.indexOf(viewer.scan) + step];
  if (scan) showScan(scan);
}

function showScan(scan) {
  viewer.scan = scan;
  const place = viewer.queue.indexOf(scan);
  byId("viewer-name").textContent = scan.name;
  byId("viewer-state").textContent = scan.state;
  byId("viewer-state").className = `badge ${scan.state}`;
  byId("viewer-place").textContent = `${place + 1} of ${viewer.queue.length}`;
  byId("previous").disabled = place === 0;
  byId("next").disabled = place === viewer.queue.length - 1;
  byId("viewer-notes").replaceChildren();
  for (const note of scan.notes) addElement(byId("viewer-notes"), "p", note);
  for (const id of ["viewer-pictures", "field", "viewer-numbers"]) byId(id).hidden = !scan.histograms;
  if (scan.histograms) {
    showNumbers(scan);
    showPictures(scan);
  }
  showSwitches();
  setAddress(`#scan-${scan.ratingKey}`);
}

// The address names the open scan, so that a reload returns to it.
function setAddress(fragment) {
  try {
    history.replaceState(null, "", fragment);
  } catch {
    // A sandboxed frame has no address to change.
  }
}

function showNumbers(scan) {
  byId("viewer-values").replaceChildren();
  for (const measure of study.measures) {
    addElement(byId("viewer-values"), "dt", measure.title).title = measure.definition;
    addValue(byId("viewer-values"), "dd", scan, measure);
  }
  byId("viewer-geometry").textContent = scan.geometry;
  scan.histograms.forEach((heights, index) => {
    const points = heights.map((height, bin) => `${bin},${100 - height}`);
    byId("histograms").children[index].setAttribute("points", points.join(" "));
  });
}

// The pictures lie at the end of the file, and may not have been read yet.
function showPictures(scan) {
  const isRead = document.readyState !== "loading";
  byId("stage").style.visibility = isRead ? "" : "hidden";
  if (!isRead) return;
  const addresses = JSON.parse(byId(`pictures-${scan.index}`).textContent);
  for (const name in addresses) byId(`picture-${name}`).src = addresses[name];
}

function showSwitches() {
  byId("picture-after").style.visibility = viewer.showsAfter ? "" : "hidden";
  byId("picture-outline").hidden = !viewer.showsOutline;
  byId("stage-label").textContent = viewer.showsAfter ? "After" : "Before";
  byId("flicker").setAttribute("aria-pressed", viewer.flickers);
  byId("outline").setAttribute("aria-pressed", viewer.showsOutline);
  for (const button of byId("rating-buttons").children) {
    const rating = Number(button.value);
    button.setAttribute("aria-pressed", rating > 0 && rating === viewer.scan.rating);
  }
}

function toggle(setting) {
  viewer[setting] = !viewer[setting];
  showSwitches();
}

function swapByHand() {
  viewer.flickers = false;
  toggle("showsAfter");
}

function rateOpenScan(rating) {
  saveRating(viewer.scan, rating);
  showRatingInTable(viewer.scan);
  showSwitches();
  applyFilters();
}

function drawViewer() {
  for (const [rating, name] of [...Object.entries(RATINGS), [0, "clear"]]) {
    const button = addElement(byId("rating-buttons"), "button");
    addElement(button, "kbd", rating);
    button.append(` ${name}`);
    button.value = rating;
    button.addEventListener("click", () => rateOpenScan(Number(rating)));
  }
  const colours = study.fieldColours.map(colour => `rgb(${colour})`);
  byId("colour-bar").style.background = `linear-gradient(to right, ${colours})`;
  for (const label of [`≤ ${1 / study.fieldRed}`, "The field, on one scale for all scans", `≥ ${study.fieldRed}`]) {
    addElement(byId("colour-labels"), "span", label);
  }
  setInterval(() => {
    if (byId("viewer").open && viewer.flickers) toggle("showsAfter");
  }, FLICKER_MS);
}
