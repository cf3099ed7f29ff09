// The entry point: renders the header, creates the components and propagates the selected event to them.

function renderHeader() {
  const [firstRecording] = recordings;
  const title = batchRecord ? formatCount(recordings.length, "recording") : firstRecording.label;
  getElement("title").textContent = title;
  document.title = `${title} · events`;

  const sumField = (field) => recordings.reduce((total, recording) => total + recording[field], 0);
  const counts = `${formatCount(events.length, "event")} with ${formatCount(sumField("objects"), "object")}`;
  const duration = formatDuration(sumField("duration"));
  getElement("summary").textContent = `${events.length ? counts : "No motion detected"} in ${duration}`;

  const tables = batchRecord ? ["events.csv", ...(batchRecord.counts ? ["counts.csv"] : [])] : firstRecording.tables;
  getElement("table-links").append(...tables.map((name) => createLink(name, name)));

  const warnings = recordings.flatMap((recording) => recording.warnings);
  const warningPanel = getElement("warnings");
  warningPanel.hidden = !warnings.length;
  warningPanel.querySelector("summary").textContent = formatCount(warnings.length, "warning");
  for (const warning of warnings) warningPanel.querySelector("ul").append(createElement("li", warning));
}

const timeline = new Timeline(selectEvent);
const eventList = new EventList(selectEvent);
const eventViewer = new EventViewer();
const shapeEditor = new ShapeEditor();
const trajectoryView = new TrajectoryView(selectEvent, (recording, lines) => shapeEditor.setRecording(recording, lines));

function selectEvent(event) {
  eventViewer.showEvent(event);
  timeline.showEvent(event);
  eventList.showEvent(event);
  trajectoryView.setSelection(event.recording, event);
}

function initializeClassFilter() {
  const select = getElement("class-filter");
  const classNames = [...new Set(allEvents.flatMap((event) => event.classes))].sort();
  select.hidden = classNames.length < 2;
  select.append(...classNames.map((name) => new Option(name, name)));
  select.addEventListener("change", () => {
    filterEvents(select.value);
    eventList.resetRows();
    selectEvent(events.includes(eventViewer.event) ? eventViewer.event : events[0]);
    trajectoryView.applyFilter();
  });
}

function moveSelection(indexOffset) {
  const event = events[eventViewer.event?.index + indexOffset];
  if (event) selectEvent(event);
}

// A control that was focused with Tab keeps its own keys. One that was clicked does not capture the page's shortcuts.
let isKeyboardFocus = false;

function handleShortcut(keyEvent) {
  const { key, target, altKey, ctrlKey, metaKey, shiftKey, repeat } = keyEvent;
  if (key === "Tab") isKeyboardFocus = true;
  const indexOffset = { ArrowLeft: -1, ArrowRight: 1 }[key];
  const isPlaybackKey = key === " " && eventViewer.event?.clips.length;
  if (!(indexOffset || isPlaybackKey) || altKey || ctrlKey || metaKey || shiftKey) return;
  const controls = isPlaybackKey ? "button, input, select, summary, video" : "[type=radio], select, textarea, video";
  if (isKeyboardFocus && target.matches(controls)) return;
  keyEvent.preventDefault();
  if (!isKeyboardFocus) target.blur();
  if (indexOffset) moveSelection(indexOffset);
  else if (!repeat) eventViewer.togglePlayback();
}

getElement("previous").addEventListener("click", () => moveSelection(-1));
getElement("next").addEventListener("click", () => moveSelection(1));
addEventListener("pointerdown", () => (isKeyboardFocus = false), { capture: true });
addEventListener("keydown", handleShortcut, { capture: true });

renderHeader();
initializeClassFilter();
getElement("events").hidden = !events.length;
if (events.length) selectEvent(events[0]);
else trajectoryView.setSelection(recordings[0], null);
