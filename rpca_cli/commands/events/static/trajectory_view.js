// The object trajectories of one recording, drawn over its empty scene, and its line crossing counts.

const MAX_DETAILED_POLYLINES = 300; // More polylines are drawn thinner and without arrowheads.

class TrajectoryView {
  /** `onLinesChange` receives the recording that is shown, and the result of `countCrossings`. */
  constructor(onSelect, onLinesChange) {
    this.canvas = getElement("trajectory-canvas");
    this.recording = null;
    this.event = null; // The selected event of `recording`, or null if it has no events.
    this.onLinesChange = onLinesChange;

    const select = getElement("recording");
    select.hidden = recordings.length < 2;
    for (const recording of recordings) select.append(createElement("option", recording.label));
    select.addEventListener("change", () => {
      const recording = recordings[select.selectedIndex];
      const firstEvent = events.find((event) => event.recording === recording);
      if (firstEvent) onSelect(firstEvent);
      else this.setSelection(recording, null);
    });
    addRadioListener("trajectory-filter", () => this.applyFilter());
    new ResizeObserver(() => this.render()).observe(this.canvas);
  }

  setSelection(recording, event) {
    this.event = event;
    if (recording !== this.recording) this.setRecording(recording);
    else if (getRadioValue("trajectory-filter") !== "event") return;
    this.applyFilter();
  }

  setRecording(recording) {
    this.recording = recording;
    getElement("recording").selectedIndex = recordings.indexOf(recording);
    renderRecordingLinks(getElement("recording-links"), recording);
    setAspectRatio(getElement("scene-layers"), recording);
    setImageSource(getElement("empty-scene"), recording, recording.scene);
  }

  /** Update the hint, the counts and the trajectories for the selected filter. */
  applyFilter() {
    const event = getRadioValue("trajectory-filter") === "event" ? this.event : null;
    getElement("trajectory-hint").textContent = this.formatHint();

    const hasTimes = this.recording.lines.every((line) => line.times);
    const lines = this.countCrossings(hasTimes ? event : null);
    const table = getElement("line-counts");
    table.hidden = !lines.length;
    table.caption.textContent = `Crossings in ${event && hasTimes ? `event ${event.event}` : "the whole recording"}`;
    if (selectedClass) table.caption.append(", of all classes");
    if (event && !hasTimes) table.caption.append(". Rerun with --overwrite to count each event.");
    const rows = lines.map(({ labels }) => {
      const row = createElement("tr");
      const sides = ["left", "right"].map((side) => labels[side]).sort(); // By arrow: left before right, up before down.
      row.append(...[labels.start, ...sides].map((text) => createElement("td", text)));
      return row;
    });
    table.tBodies[0].replaceChildren(...rows);

    this.onLinesChange(this.recording, lines);
    this.render();
  }

  /** Return each line's `points`, and `labels` with its name and its counts in `event`, or in total if that is null. */
  countCrossings(event) {
    return this.recording.lines.map((line, index) => {
      const labels = { start: line.name ?? `Line ${index + 1}` };
      for (const [side, heading] of Object.entries(line.headings ?? computeHeadings(line.points))) {
        const count = event ? line.times[side].filter((time) => time >= event.start && time < event.end).length : line[side];
        labels[side] = `${formatHeading(heading)} ${count}`;
      }
      return { points: line.points, labels };
    });
  }

  formatHint() {
    if (!this.recording.scene) return "This result has no images. Rerun with --overwrite to create them.";
    if (!this.event) return `This recording has no events${selectedClass && " of this class"}, so it has no paths.`;
    const hint = "Each path has the color of its object's box. An arrow shows the direction of motion.";
    if (!this.recording.has_more_paths) return hint;
    return `${hint} The vertex limit was reached, so only the earliest paths are drawn.`;
  }

  /** Return the `start` and `end` of the time range that the filter selects, in seconds. */
  getTimeRange() {
    const filter = getRadioValue("trajectory-filter");
    if (filter === "all") return { start: -Infinity, end: Infinity };
    if (filter === "event" && this.event) return this.event;
    return { start: Infinity, end: -Infinity };
  }

  render() {
    const context = resetCanvas(this.canvas);
    const { start, end } = this.getTimeRange();
    const polylines = this.recording.polylines
      .filter(({ t }) => t[0] < end && t.at(-1) >= start)
      .filter((polyline) => !selectedClass || polyline.class === selectedClass);
    const isDetailed = polylines.length <= MAX_DETAILED_POLYLINES;
    // Opacity decreases with the count, so that overlap shows density and the scene stays visible.
    context.globalAlpha = clamp(6 / Math.sqrt(polylines.length), 0.12, 0.95);
    context.lineWidth = isDetailed ? 2 : 1;
    const lastPolylineById = new Map(polylines.map((polyline) => [polyline.id, polyline]));
    for (const polyline of polylines) {
      const points = this.getCanvasPoints(polyline, start, end);
      context.strokeStyle = context.fillStyle = getTrackColor(polyline.id);
      buildPath(context, points);
      context.stroke();
      if (isDetailed && lastPolylineById.get(polyline.id) === polyline) {
        drawArrowhead(context, points.at(-2) ?? points[0], points.at(-1), 9);
      }
    }
  }

  /** Return, in canvas coordinates, the vertices of the polyline's segments that overlap `start` to `end`. */
  getCanvasPoints({ x, y, t }, start, end) {
    const scaleX = this.canvas.clientWidth / this.recording.width;
    const scaleY = this.canvas.clientHeight / this.recording.height;
    const points = t.map((_, index) => ({ x: x[index] * scaleX, y: y[index] * scaleY }));
    return points.filter((_, index) => (t[index + 1] ?? t[index]) >= start && (t[index - 1] ?? t[index]) < end);
  }
}
