// The zoomable timeline: a band for each event behind a bar chart of the object area.
// A position is a time in seconds on the concatenation of all recordings.

const AXIS_HEIGHT = 20;
const MIN_TICK_SPACING = 80; // CSS pixels.
const TICK_STEPS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400];
const TIMELINE_HINT = matchMedia("(pointer: coarse)").matches
  ? "Area in motion. Tap an event."
  : "Area in motion. Click an event, or use the arrow keys. Scroll here to zoom.";

class Timeline {
  constructor(onSelect) {
    this.canvas = getElement("timeline");
    this.totalDuration = recordings.reduce((sum, recording) => sum + recording.duration, 0);
    this.viewStart = 0;
    this.viewDuration = this.totalDuration;
    this.selectedEvent = null;
    this.maxActivity = 1;
    for (const recording of recordings) this.maxActivity = Math.max(this.maxActivity, ...recording.activity);

    const hint = getElement("timeline-hint");
    hint.textContent = TIMELINE_HINT;
    this.canvas.addEventListener("click", (pointer) => events.length && onSelect(this.findNearestEvent(pointer)));
    this.canvas.addEventListener("pointermove", (pointer) => {
      hint.textContent = this.formatHint(this.findNearestEvent(pointer));
    });
    this.canvas.addEventListener("pointerleave", () => (hint.textContent = TIMELINE_HINT));
    this.canvas.addEventListener("wheel", (wheelEvent) => this.handleWheel(wheelEvent), { passive: false });
    getElement("zoom-in").addEventListener("click", () => this.zoomView(0.5, this.getFocusPosition()));
    getElement("zoom-out").addEventListener("click", () => this.zoomView(2, this.getFocusPosition()));
    new ResizeObserver(() => this.render()).observe(this.canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.render());
  }

  showEvent(event) {
    this.selectedEvent = event;
    const midpoint = this.getFocusPosition();
    const isVisible = midpoint >= this.viewStart && midpoint <= this.viewStart + this.viewDuration;
    this.setViewStart(isVisible ? this.viewStart : midpoint - this.viewDuration / 2);
  }

  timeToPosition(recording, time) {
    return recording.offset + time - recording.start;
  }

  positionToX(position) {
    return ((position - this.viewStart) / this.viewDuration) * this.canvas.clientWidth;
  }

  getPointerPosition({ clientX }) {
    const bounds = this.canvas.getBoundingClientRect();
    return this.viewStart + ((clientX - bounds.left) / bounds.width) * this.viewDuration;
  }

  /** Return the midpoint of the selected event, or of the visible range if no event is selected. */
  getFocusPosition() {
    const event = this.selectedEvent;
    if (!event) return this.viewStart + this.viewDuration / 2;
    return this.timeToPosition(event.recording, (event.start + event.end) / 2);
  }

  findNearestEvent(pointer) {
    const position = this.getPointerPosition(pointer);
    const getDistance = ({ recording, start, end }) =>
      Math.max(this.timeToPosition(recording, start) - position, position - this.timeToPosition(recording, end));
    return events.reduce((nearest, event) => (getDistance(event) < getDistance(nearest) ? event : nearest), events[0]);
  }

  formatHint(event) {
    if (!event) return TIMELINE_HINT;
    const details = [`Event ${event.event}`, formatEventStart(event), formatObjects(event)];
    return [...details, ...(hasMultipleFiles ? [getEventFileName(event)] : [])].join(" · ");
  }

  handleWheel(wheelEvent) {
    const { deltaX, deltaY } = wheelEvent;
    const isHorizontal = Math.abs(deltaX) > Math.abs(deltaY);
    // When fully zoomed out, scrolling down keeps its default action of scrolling the page.
    if (!isHorizontal && deltaY > 0 && this.viewDuration === this.totalDuration) return;
    wheelEvent.preventDefault();
    if (isHorizontal) this.setViewStart(this.viewStart + (deltaX / this.canvas.clientWidth) * this.viewDuration);
    else this.zoomView(Math.exp(clamp(deltaY, -100, 100) / 250), this.getPointerPosition(wheelEvent));
  }

  /** Multiply the visible duration by `factor`, keeping `anchorPosition` at the same x coordinate. */
  zoomView(factor, anchorPosition) {
    const anchorFraction = clamp((anchorPosition - this.viewStart) / this.viewDuration, 0, 1);
    this.viewDuration = clamp(this.viewDuration * factor, Math.min(2, this.totalDuration), this.totalDuration);
    this.setViewStart(anchorPosition - anchorFraction * this.viewDuration);
  }

  setViewStart(position) {
    this.viewStart = clamp(position, 0, this.totalDuration - this.viewDuration);
    this.render();
  }

  render() {
    const context = resetCanvas(this.canvas);
    const height = this.canvas.clientHeight - AXIS_HEIGHT;
    context.fillStyle = getThemeColor("background");
    context.fillRect(0, 0, this.canvas.clientWidth, height);

    context.fillStyle = getThemeColor("event-band");
    for (const event of events) this.drawBand(context, event, height, 1);
    context.fillStyle = getThemeColor("selected-band");
    if (this.selectedEvent) this.drawBand(context, this.selectedEvent, height, 4);

    context.fillStyle = getThemeColor("accent");
    this.computeColumnActivity().forEach((activity, x) => {
      const barHeight = 0.8 * height * Math.sqrt(activity / this.maxActivity); // The root keeps small areas visible.
      context.fillRect(x, height - barHeight, 1, barHeight);
    });

    context.fillStyle = getThemeColor("text");
    if (this.selectedEvent) {
      const x = this.positionToX(this.getFocusPosition());
      drawArrowhead(context, { x, y: 0 }, { x, y: 10 }, 12); // Marks the selection when the bands are narrow.
    }

    context.fillStyle = getThemeColor("muted-text");
    if (recordings.length > 1) this.drawRecordingLabels(context, height);
    else this.drawTicks(context, height);
    getElement("zoom-out").disabled = this.viewDuration === this.totalDuration;
  }

  drawBand(context, event, height, minWidth) {
    const left = this.positionToX(this.timeToPosition(event.recording, event.start));
    const right = this.positionToX(this.timeToPosition(event.recording, event.end));
    context.fillRect(left, 0, Math.max(right - left - 1, minWidth), height);
  }

  /** Return the maximum activity in each pixel column of the visible range. */
  computeColumnActivity() {
    const columns = new Float32Array(this.canvas.clientWidth);
    for (const { activity, offset, duration } of recordings) {
      const left = this.positionToX(offset);
      const stepWidth = (this.positionToX(offset + duration) - left) / activity.length;
      activity.forEach((value, step) => {
        const stopX = Math.min(left + (step + 1) * stepWidth, columns.length);
        for (let x = Math.max(Math.floor(left + step * stepWidth), 0); x < stopX; x++) {
          columns[x] = Math.max(columns[x], value);
        }
      });
    }
    return columns;
  }

  drawTicks(context, height) {
    const [recording] = recordings;
    const minStep = (this.viewDuration / this.canvas.clientWidth) * MIN_TICK_SPACING;
    const step = TICK_STEPS.find((candidate) => candidate >= minStep) ?? Math.ceil(minStep / 86400) * 86400;
    const startTime = recording.start + this.viewStart;
    for (let tick = Math.ceil(startTime / step); tick * step < startTime + this.viewDuration; tick++) {
      const x = Math.round(this.positionToX(this.timeToPosition(recording, tick * step)));
      const text = formatTime(tick * step, step < 1);
      context.fillRect(x, height, 1, 6);
      if (x + 4 + context.measureText(text).width < this.canvas.clientWidth) context.fillText(text, x + 4, height + 15);
    }
  }

  /** Draw a separator at the start of each recording, and its label truncated to the available width. */
  drawRecordingLabels(context, height) {
    for (const recording of recordings) {
      const left = Math.max(Math.round(this.positionToX(recording.offset)), -1);
      const width = Math.min(this.positionToX(recording.offset + recording.duration), this.canvas.clientWidth) - left;
      if (width > 8) context.fillRect(left, 0, 1, height + 6);
      if (width < 40) continue;
      let text = recording.label;
      while (text.length > 2 && context.measureText(text).width > width - 10) text = `…${text.slice(2)}`;
      context.fillText(text, left + 5, height + 15);
    }
  }
}
