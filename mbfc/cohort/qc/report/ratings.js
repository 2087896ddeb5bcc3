// Ratings, on MRIQC's scale. The browser keeps each under a key that names the result.

const RATINGS = { 1: "exclude", 2: "poor", 3: "acceptable", 4: "excellent" };
const storageKey = scan => `mbfc-rating-${scan.ratingKey}`;

// A browser may refuse storage to a local file. Ratings then last until the page is closed.
function withStorage(action) {
  try {
    action(localStorage);
  } catch {
    byId("storage-warning").hidden = false;
  }
}

function loadRatings() {
  withStorage(storage => {
    for (const scan of scans) {
      const stored = Number(storage.getItem(storageKey(scan)));
      scan.rating = stored in RATINGS ? stored : 0;
    }
  });
}

// A rating of 0 takes the rating away.
function saveRating(scan, rating) {
  scan.rating = rating;
  withStorage(storage => {
    if (rating) storage.setItem(storageKey(scan), rating);
    else storage.removeItem(storageKey(scan));
  });
}

function tsvCell(text) {
  if (!text) return "n/a";
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
}

// The first two columns are those of the table, so that the two files can be joined.
function ratingsAsTsv() {
  const rows = scans.map(scan => [...scan.exportCells, scan.state, String(scan.rating || ""), RATINGS[scan.rating]]);
  rows.sort((first, second) => naturalOrder(first[0], second[0]));
  rows.unshift(["input", "output", "status", "rating", "rating_name"]);
  return rows.map(row => row.map(tsvCell).join("\t") + "\n").join("");
}

function exportRatings() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([ratingsAsTsv()], { type: "text/tab-separated-values" }));
  link.download = "ratings.tsv";
  link.click();
}
