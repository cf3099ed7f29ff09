// DOM, canvas and formatting helpers. Record text is only assigned to `textContent`, which prevents HTML injection.

// The palette of `rpca separate --write boxes`, indexed by track ID.
const TRACK_COLORS = ["#f0e442", "#56b4e9", "#e69f00", "#00c892", "#e08dbb"];

const HEADING_ARROWS = { up: "↑", down: "↓", left: "←", right: "→" };

const formatHeading = (heading) => `${HEADING_ARROWS[heading]} ${heading}`;
const getElement = (id) => document.getElementById(id);
const getTrackColor = (id) => TRACK_COLORS[(id - 1) % TRACK_COLORS.length];
const clamp = (value, min, max) => Math.min(Math.max(value, min), max);
const formatCount = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const formatObjects = (event) => [formatCount(event.objects, "object"), ...event.classes].join(", ");
const getRadioValue = (name) => document.querySelector(`input[name=${name}]:checked`).value;
const getThemeColor = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function createElement(tag, text = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  return element;
}

function addRadioListener(name, listener) {
  for (const input of document.getElementsByName(name)) input.addEventListener("change", listener);
}

function createLink(text, url) {
  return Object.assign(createElement("a", text), { href: url });
}

/** In a batch page, fill `container` with links to the page and the tables of `recording`. */
function renderRecordingLinks(container, recording) {
  if (!batchRecord) return;
  const names = [...(recording.scene ? ["review.html"] : []), ...recording.tables]; // Only a page has a `scene`.
  container.replaceChildren(...names.map((name) => createLink(name, recording.url + name)));
}

/** Format the percent-encoded relative `url` as a path. Bytes that are not valid UTF-8 become U+FFFD. */
function formatPath(url) {
  return new URLSearchParams(`path=${url}`).get("path");
}

/** Load `url`, relative to the directory of `recording`, into `image`. Report a file that fails to load. */
function setImageSource(image, recording, url) {
  image.classList.toggle("missing", !url);
  if (!url) return;
  image.onerror = () => {
    image.classList.add("missing");
    getElement("missing-images").hidden = false;
    getElement("missing-images").querySelector("span").textContent ||= formatPath(recording.url + url);
  };
  image.src = recording.url + url;
}

/** Return the image direction of a crossing to each side of a line, by the rule of `NamedLine.headings`. */
function computeHeadings([x1, y1, x2, y2]) {
  if (Math.abs(x2 - x1) >= Math.abs(y2 - y1)) return x2 > x1 ? { left: "up", right: "down" } : { left: "down", right: "up" };
  return y2 > y1 ? { left: "right", right: "left" } : { left: "left", right: "right" };
}

function setAspectRatio(element, recording) {
  element.style.setProperty("--aspect-ratio", recording.aspect ?? 16 / 9);
}

/** Clear `canvas`, resize it to device pixels, and return a 2D context whose unit is the CSS pixel. */
function resetCanvas(canvas) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  context.lineJoin = "round";
  context.lineCap = "round";
  return context;
}

function buildPath(context, points) {
  context.beginPath();
  for (const { x, y } of points) context.lineTo(x, y);
}

function drawArrowhead(context, tail, tip, size) {
  const angle = Math.atan2(tip.y - tail.y, tip.x - tail.x);
  const getCorner = (offset) => ({
    x: tip.x - size * Math.cos(angle + offset),
    y: tip.y - size * Math.sin(angle + offset),
  });
  buildPath(context, [getCorner(-0.45), tip, getCorner(0.45)]);
  context.fill();
}

/** Format `time` in seconds as [H:]M:SS[.t], such as 4:07 or 1:04:07.5. */
function formatTime(time, showTenths = false) {
  const tenths = Math.round(time * 10);
  const seconds = Math.floor(tenths / 10);
  const hours = Math.floor(seconds / 3600);
  const minutes = Math.floor(seconds / 60) % 60;
  const padNumber = (number) => String(number).padStart(2, "0");
  const prefix = hours ? `${hours}:${padNumber(minutes)}` : minutes;
  return `${prefix}:${padNumber(seconds % 60)}${showTenths ? `.${tenths % 10}` : ""}`;
}

function formatDuration(seconds) {
  if (seconds < 59.95) return `${Number(seconds.toFixed(1))} s`;
  const minutes = Math.floor(Math.round(seconds) / 60);
  if (minutes < 60) return `${minutes} min ${Math.round(seconds) % 60} s`;
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** Format the ISO 8601 `timestamp` for display, in its own time zone rather than the browser's. */
function formatTimestamp(timestamp) {
  const utcOffset = timestamp.match(/[+-]\d\d:\d\d$/)?.[0];
  const suffix = utcOffset ? ` UTC${utcOffset.replace("+00:00", "")}` : "";
  return `${timestamp.slice(0, 10)} ${timestamp.slice(11, 19)}${suffix}`;
}

function formatEventStart(event) {
  return event.clock ? formatTimestamp(event.clock) : formatTime(event.start, true);
}

function getEventFileName(event) {
  return batchRecord ? event.recording.label : event.file;
}
