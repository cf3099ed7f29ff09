// Parsing of the embedded JSON Lines records, whose format review.py documents.

/**
 * Group `records` by input, and return the recordings with their `events` and trajectory `polylines`.
 * Recordings are concatenated on the timeline, where each starts at `offset` seconds.
 */
function parseRecordings(records) {
  const recordings = [];
  let current = null;
  for (const record of records) {
    if (record.kind === "batch") continue;
    if (record.kind === "folder" || !current) {
      current = { url: "", start: 0, end: 0 };
      for (const field of ["events", "polylines", "lines", "regions", "warnings", "activity", "tables"]) current[field] = [];
      recordings.push(current);
    }
    if (record.kind === "event") {
      current.events.push({ boxes: [], ...record, classes: record.classes?.split("|") ?? [], clips: [], recording: current });
      current.end = record.end;
    } else if (record.kind === "leg") {
      current.polylines.push(record);
    } else if (record.kind === "clip") {
      current.events[record.event - 1].clips.push(record.url);
    } else if (record.kind === "warning") {
      current.warnings.push(record.text);
    } else if (record.kind === "folder") {
      current.url = record.url;
      current.label = record.name;
    } else if (record.kind === "input") {
      Object.assign(current, record);
    }
  }

  let offset = 0;
  for (const recording of recordings) {
    recording.label ??= recording.name;
    recording.offset = offset;
    recording.duration = Math.max(recording.end - recording.start, 0.001);
    offset += recording.duration;
  }
  return recordings;
}

const records = document.getElementById("records").textContent.trim().split("\n").map((line) => JSON.parse(line));
const batchRecord = records[0].kind === "batch" ? records[0] : null;
const recordings = parseRecordings(records);
const allEvents = recordings.flatMap((recording) => recording.events);

let selectedClass = ""; // Empty for all classes.
let events = []; // Those of `selectedClass`, each with its `index` in this array.

function filterEvents(className) {
  selectedClass = className;
  events = allEvents.filter((event) => !className || event.classes.includes(className));
  events.forEach((event, index) => (event.index = index));
}

filterEvents("");

// If the events come from several files, each event is shown with its file name.
const hasMultipleFiles = batchRecord !== null || events.some((event) => event.file !== events[0].file);
