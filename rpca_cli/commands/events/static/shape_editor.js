// Interactive drawing of lines and regions, which generates --line and --region flags. Points are in input pixels.

const MOUSE_HINTS = {
  line: "Drag on the image to draw a counting line.",
  rectangle: "Drag on the image to draw the region to analyze.",
  polygon: "Click each vertex of the region to analyze, then the first vertex again.",
};
const TOUCH_HINTS = {
  line: "Tap the two ends of a counting line on the image.",
  rectangle: "Tap two opposite corners of the region to analyze.",
  polygon: "Tap each vertex of the region to analyze, then close the polygon.",
};
const DEGENERATE_POLYGON_HINT = "The polygon has no area, or its edges cross. Add a vertex, or undo one.";
const SNAP_DISTANCE = 8; // CSS pixels within which two points are treated as equal.
const TOUCH_CLOSE_DISTANCE = 24; // CSS pixels around a polygon's first vertex within which a tap closes it.
const MIN_POLYGON_THICKNESS = 3; // CSS pixels.
const ROUNDING_THICKNESS = 1.5; // Input pixels that collinear points can be apart after their coordinates are rounded.
const NEW_SHAPE_COLOR = "#ff5d73";
const EXISTING_SHAPE_COLOR = "#ffffff"; // The lines and regions that were passed to this run.

function formatFlag({ tool, points }) {
  const coordinates = points.flatMap(({ x, y }) => [x, y]);
  if (tool === "line") return `--line ${coordinates}`;
  if (tool === "polygon") return `--region ${coordinates}`;
  const [x1, y1, x2, y2] = coordinates;
  return `--region ${[Math.min(x1, x2), Math.min(y1, y2), Math.abs(x2 - x1), Math.abs(y2 - y1)]}`;
}

/** Return 4 × area / perimeter of the polygon `vertices`, which is the height of a flat triangle. */
function computeThickness(vertices) {
  let doubleArea = 0;
  let perimeter = 0;
  vertices.forEach(({ x, y }, index) => {
    const previous = vertices.at(index - 1);
    doubleArea += previous.x * y - x * previous.y;
    perimeter += Math.hypot(x - previous.x, y - previous.y);
  });
  return (2 * Math.abs(doubleArea)) / perimeter;
}

class ShapeEditor {
  constructor() {
    this.canvas = getElement("shape-canvas");
    this.recording = null;
    this.lines = []; // The lines of the run, as { points, labels }.
    this.drawingsBySize = new Map(); // Recordings of one frame size share a drawing, since they may share a camera.
    this.drawing = null; // The completed `shapes` and the unfinished `draft`. Each shape is { tool, points }.
    this.cursor = null; // The mouse position, to which the draft is extended.
    this.isTouch = matchMedia("(pointer: coarse)").matches;

    // A mouse draws by dragging. A touch draws only by tapping, so that a swipe scrolls the page.
    this.canvas.addEventListener("pointerdown", (event) => event.button === 0 && this.handlePointerDown(event));
    this.canvas.addEventListener("click", (event) => this.isTouch && this.addPoint(this.toInputPoint(event)));
    addEventListener("pointermove", (event) => this.drawing.draft && !this.isTouch && this.handleMouseMove(event));
    addEventListener("pointerup", (event) => this.drawing.draft && !this.isTouch && this.handleMouseUp(event));
    addEventListener("keydown", (event) => this.drawing.draft && this.handleKeyDown(event));
    addRadioListener("tool", () => {
      for (const drawing of this.drawingsBySize.values()) drawing.draft = null;
      this.updateDrawing({});
    });
    getElement("close-polygon").addEventListener("click", () => this.closePolygon());
    getElement("undo").addEventListener("click", () => this.undoStep());
    getElement("clear").addEventListener("click", () => this.updateDrawing({ shapes: [], draft: null }));
    getElement("copy").addEventListener("click", () => this.copyFlags());
    new ResizeObserver(() => this.render()).observe(this.canvas);
  }

  setRecording(recording, lines) {
    this.recording = recording;
    this.lines = lines;
    this.canvas.hidden = !recording.scene;
    const size = `${recording.width}x${recording.height}`;
    if (!this.drawingsBySize.has(size)) this.drawingsBySize.set(size, { shapes: [], draft: null });
    this.drawing = this.drawingsBySize.get(size);
    this.updateDrawing({});
  }

  toInputPoint({ clientX, clientY }) {
    const bounds = this.canvas.getBoundingClientRect();
    return {
      x: Math.round(clamp((clientX - bounds.left) / bounds.width, 0, 1) * this.recording.width),
      y: Math.round(clamp((clientY - bounds.top) / bounds.height, 0, 1) * this.recording.height),
    };
  }

  toCanvasPoint({ x, y }) {
    return {
      x: (x / this.recording.width) * this.canvas.clientWidth,
      y: (y / this.recording.height) * this.canvas.clientHeight,
    };
  }

  isWithinDistance(firstPoint, secondPoint, cssPixels) {
    const first = this.toCanvasPoint(firstPoint);
    const second = this.toCanvasPoint(secondPoint);
    return Math.hypot(first.x - second.x, first.y - second.y) < cssPixels;
  }

  handlePointerDown(event) {
    this.isTouch = event.pointerType !== "mouse";
    if (this.isTouch) return;
    event.preventDefault(); // Prevents text selection during the drag.
    if (!this.drawing.draft) this.addPoint(this.toInputPoint(event));
  }

  handleMouseMove(event) {
    this.cursor = this.toInputPoint(event);
    this.render();
  }

  /** Add a point. A line or a rectangle may be dragged beyond the image, and then ends at its edge. */
  handleMouseUp(event) {
    const canEndOutside = this.drawing.draft.tool !== "polygon" && !event.target.closest?.("a, button, label, select");
    if (event.button === 0 && (event.target === this.canvas || canEndOutside)) this.addPoint(this.toInputPoint(event));
  }

  handleKeyDown(event) {
    if (event.key === "Escape") this.updateDrawing({ draft: null });
    if (event.key !== "Enter" || this.drawing.draft.tool !== "polygon") return;
    event.preventDefault(); // Otherwise Enter also activates the focused button.
    this.canvas.focus({ preventScroll: true });
    this.closePolygon();
  }

  /** Start a shape at `point`, extend the draft to it, or complete the draft. */
  addPoint(point) {
    const { tool, points } = this.drawing.draft ?? { tool: getRadioValue("tool"), points: [] };
    const [first] = points;
    const isRepeated = first && this.isWithinDistance(point, points.at(-1), SNAP_DISTANCE);
    const closeDistance = this.isTouch ? TOUCH_CLOSE_DISTANCE : SNAP_DISTANCE;
    const shape = { tool, points: [...points, point] };
    if (points.length >= 3 && (isRepeated || this.isWithinDistance(point, first, closeDistance))) this.closePolygon();
    else if (isRepeated) return;
    else if (!first || tool === "polygon") this.updateDrawing({ draft: shape });
    else if (tool === "line" || (first.x !== point.x && first.y !== point.y)) this.addShape(shape);
  }

  closePolygon() {
    const { draft } = this.drawing;
    if (draft.points.length < 3) return;
    const inputPixelsPerCssPixel = this.recording.width / this.canvas.clientWidth;
    const minThickness = Math.max(MIN_POLYGON_THICKNESS * inputPixelsPerCssPixel, ROUNDING_THICKNESS);
    if (computeThickness(draft.points) >= minThickness) this.addShape(draft);
    else getElement("tool-hint").textContent = DEGENERATE_POLYGON_HINT;
  }

  addShape(shape) {
    this.updateDrawing({ shapes: [...this.drawing.shapes, shape], draft: null });
  }

  /** Remove the draft's last point, or the last shape if there is no draft. */
  undoStep() {
    const { shapes, draft } = this.drawing;
    if (!draft) this.updateDrawing({ shapes: shapes.slice(0, -1) });
    else this.updateDrawing({ draft: draft.points.length > 1 ? { ...draft, points: draft.points.slice(0, -1) } : null });
  }

  /** Assign `changes` to the drawing, and update the controls and the canvas. */
  updateDrawing(changes) {
    const { shapes, draft } = Object.assign(this.drawing, changes);
    const tool = getRadioValue("tool");
    this.cursor = null;
    getElement("flags").value = shapes.map(formatFlag).join(" ");
    getElement("tool-hint").textContent = (this.isTouch ? TOUCH_HINTS : MOUSE_HINTS)[tool];
    getElement("close-polygon").hidden = tool !== "polygon";
    getElement("close-polygon").disabled = !draft || draft.points.length < 3;
    getElement("copy").textContent = "Copy";
    getElement("copy").disabled = !shapes.length;
    for (const id of ["undo", "clear"]) getElement(id).disabled = !shapes.length && !draft;
    this.render();
  }

  async copyFlags() {
    getElement("flags").select();
    try {
      await navigator.clipboard.writeText(getElement("flags").value);
      getElement("copy").textContent = "Copied";
    } catch {
      getElement("copy").textContent = "Press Ctrl-C";
    }
  }

  render() {
    const context = resetCanvas(this.canvas);
    context.lineWidth = 2.5;
    context.textAlign = "center";
    context.textBaseline = "middle";

    context.strokeStyle = context.fillStyle = EXISTING_SHAPE_COLOR;
    for (const vertices of this.recording.regions) {
      this.drawRegion(context, vertices.map(([x, y]) => ({ x, y })));
    }
    for (const { points: [x1, y1, x2, y2], labels } of this.lines) {
      this.drawLine(context, [{ x: x1, y: y1 }, { x: x2, y: y2 }], labels);
    }

    context.strokeStyle = context.fillStyle = NEW_SHAPE_COLOR;
    const { shapes, draft } = this.drawing;
    for (const shape of shapes) this.drawShape(context, shape);
    if (!draft) return;
    this.drawShape(context, { ...draft, points: [...draft.points, this.cursor ?? draft.points.at(-1)] });
    for (const { x, y } of draft.points.map((point) => this.toCanvasPoint(point))) {
      context.beginPath();
      context.arc(x, y, 5, 0, 2 * Math.PI);
      context.fill();
    }
  }

  drawShape(context, { tool, points }) {
    const [first, second] = points;
    if (tool === "line") {
      const { left, right } = computeHeadings([first.x, first.y, second.x, second.y]);
      this.drawLine(context, points, { left: formatHeading(left), right: formatHeading(right) });
    } else if (tool === "polygon") {
      this.drawRegion(context, points);
    } else {
      this.drawRegion(context, [first, { x: second.x, y: first.y }, second, { x: first.x, y: second.y }]);
    }
  }

  drawRegion(context, vertices) {
    buildPath(context, vertices.map((vertex) => this.toCanvasPoint(vertex)));
    context.closePath();
    context.stroke();
    context.globalAlpha = 0.15;
    context.fill();
    context.globalAlpha = 1;
  }

  /** Draw a line between two `points`, with `labels.left`, `labels.right` and the optional `labels.start`. */
  drawLine(context, points, labels) {
    const [start, end] = points.map((point) => this.toCanvasPoint(point));
    const length = Math.hypot(end.x - start.x, end.y - start.y);
    if (length < SNAP_DISTANCE) return;
    buildPath(context, [start, end]);
    context.stroke();

    const midpoint = { x: (start.x + end.x) / 2, y: (start.y + end.y) / 2 };
    const rightOffset = { x: (44 * (start.y - end.y)) / length, y: (20 * (end.x - start.x)) / length };
    this.drawLabel(context, labels.right, midpoint.x + rightOffset.x, midpoint.y + rightOffset.y);
    this.drawLabel(context, labels.left, midpoint.x - rightOffset.x, midpoint.y - rightOffset.y);
    if (labels.start) this.drawLabel(context, labels.start, start.x, start.y);
  }

  /** Draw `text` centered at (`anchorX`, `anchorY`), shifted if necessary to stay inside the canvas. */
  drawLabel(context, text, anchorX, anchorY) {
    const width = context.measureText(text).width + 12;
    const x = clamp(anchorX, width / 2, this.canvas.clientWidth - width / 2);
    const y = clamp(anchorY, 10, this.canvas.clientHeight - 10);
    context.save();
    context.fillRect(x - width / 2, y - 10, width, 20);
    context.fillStyle = "#000";
    context.fillText(text, x, y + 1);
    context.restore();
  }
}
