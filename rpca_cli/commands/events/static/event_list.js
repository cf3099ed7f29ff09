// The virtualized event list: only the visible rows are in the DOM, so thousands of events render quickly.

const OVERSCAN_ROWS = 2; // Rendered above and below the visible rows.

class EventList {
  constructor(onSelect) {
    this.container = getElement("event-list");
    this.rowHeight = parseFloat(getComputedStyle(this.container).getPropertyValue("--row-height"));
    this.rows = new Map(); // Row elements by event index.
    this.selectedEvent = null;
    this.onSelect = onSelect;
    this.resetRows();
    this.container.addEventListener("scroll", () => this.render());
    new ResizeObserver(() => this.render()).observe(this.container);
  }

  resetRows() {
    this.rows.clear();
    getElement("event-rows").replaceChildren();
    getElement("event-rows").style.height = `${events.length * this.rowHeight}px`;
  }

  showEvent(event) {
    this.selectedEvent = event;
    const top = event.index * this.rowHeight;
    this.container.scrollTop = clamp(this.container.scrollTop, top + this.rowHeight - this.container.clientHeight, top);
    this.render();
  }

  render() {
    const startIndex = Math.max(Math.floor(this.container.scrollTop / this.rowHeight) - OVERSCAN_ROWS, 0);
    const stopIndex = startIndex + Math.ceil(this.container.clientHeight / this.rowHeight) + 2 * OVERSCAN_ROWS;
    for (const [index, row] of this.rows) {
      if (index >= startIndex && index < stopIndex) continue;
      row.remove();
      this.rows.delete(index);
    }
    for (const event of events.slice(startIndex, stopIndex)) {
      if (!this.rows.has(event.index)) this.addRow(event);
      this.rows.get(event.index).setAttribute("aria-current", event === this.selectedEvent);
    }
  }

  addRow(event) {
    const image = createElement("img");
    image.alt = "";
    image.decoding = "async";
    setImageSource(image, event.recording, event.still);

    const details = [`#${event.event}`, formatDuration(event.end - event.start), formatObjects(event)];
    const caption = createElement("span");
    const heading = createElement("span");
    const time = event.clock ? event.clock.slice(11, 19) : formatEventStart(event);
    heading.append(createElement("strong", time), " ", createElement("small", event.clock?.slice(0, 10)));
    caption.append(heading, createElement("small", details.join(" · ")));
    if (hasMultipleFiles) caption.append(createElement("small", getEventFileName(event)));

    const row = createElement("button");
    row.className = "event-row";
    row.style.top = `${event.index * this.rowHeight}px`;
    row.append(image, caption);
    row.addEventListener("click", () => this.onSelect(event));
    getElement("event-rows").insertBefore(row, this.findNextRow(event.index)); // DOM order determines the tab order.
    this.rows.set(event.index, row);
  }

  /** Return the first rendered row after `index`, or null. */
  findNextRow(index) {
    return this.rows.get(Math.min(...[...this.rows.keys()].filter((rowIndex) => rowIndex > index))) ?? null;
  }
}
