// The selected event: its peak frame with bounding boxes, and playback of its clip.

class EventViewer {
  constructor() {
    this.event = null;
    this.video = getElement("clip");
    this.fileIndex = 0; // A clip has several files if it spans joined parts with different codec parameters.
    getElement("play").addEventListener("click", () => this.playFile(0));
    getElement("show-boxes").addEventListener("change", ({ target }) => (getElement("boxes").hidden = !target.checked));
    this.video.addEventListener("ended", () => {
      if (this.fileIndex + 1 < this.event.clips.length) this.playFile(this.fileIndex + 1);
      else this.stopPlayback();
    });
    this.video.addEventListener("error", () => this.showPlaybackError());
    // A browser that supports only the audio codec plays the audio and fires no error event.
    this.video.addEventListener("loadedmetadata", () => this.video.videoWidth || this.showPlaybackError());
  }

  showEvent(event) {
    this.event = event;
    this.stopPlayback();
    const recording = event.recording;
    setAspectRatio(getElement("event-layers"), recording);
    setImageSource(getElement("peak-frame"), recording, event.still);
    getElement("boxes").replaceChildren(...event.boxes.map((box) => this.createBoxElement(box, recording)));

    const title = [batchRecord && recording.label, `Event ${event.event}`, formatEventStart(event)];
    getElement("event-title").textContent = title.filter(Boolean).join(" · ");
    const timeRange = `${formatTime(event.start, true)} to ${formatTime(event.end, true)}`;
    const details = [timeRange, formatObjects(event), !batchRecord && event.file];
    getElement("event-details").textContent = details.filter(Boolean).join(" · ");
    renderRecordingLinks(getElement("event-links"), recording);
    getElement("previous").disabled = event.index === 0;
    getElement("next").disabled = event.index === events.length - 1;
  }

  createBoxElement({ id, x, y, width, height, class: className }, recording) {
    const box = createElement("div");
    box.style.setProperty("--track-color", getTrackColor(id));
    box.style.left = `${(100 * x) / recording.width}%`;
    box.style.top = `${(100 * y) / recording.height}%`;
    box.style.width = `${(100 * width) / recording.width}%`;
    box.style.height = `${(100 * height) / recording.height}%`;
    box.classList.toggle("label-inside", y < 0.04 * recording.height);
    box.append(createElement("span", className ? `${id} ${className}` : id));
    return box;
  }

  getClipUrl() {
    return this.event.recording.url + this.event.clips[this.fileIndex];
  }

  playFile(fileIndex) {
    this.fileIndex = fileIndex;
    this.video.src = this.getClipUrl();
    this.video.hidden = false;
    getElement("play").hidden = true;
    getElement("playback-error").hidden = true;
    this.resumePlayback();
  }

  togglePlayback() {
    if (this.video.hidden) this.playFile(0);
    else if (this.video.paused) this.resumePlayback();
    else this.video.pause();
  }

  resumePlayback() {
    this.video.play().catch(() => {}); // The "error" listener reports playback failures.
  }

  stopPlayback() {
    this.video.removeAttribute("src");
    this.video.load();
    this.video.hidden = true;
    getElement("play").hidden = !this.event.clips.length;
    getElement("playback-error").hidden = true;
  }

  /** Report that the clip is missing, or that the browser cannot play it. A media error is the same for both. */
  showPlaybackError() {
    this.stopPlayback();
    const url = this.getClipUrl();
    const playerLink = createLink("Open it in a player.", url);
    const message = createElement("span");
    message.append("The clip did not load. ", playerLink);
    getElement("playback-error").replaceChildren(message);
    getElement("playback-error").hidden = false;

    // Unlike fetch(), a prefetch link may load a file: URL. A browser that ignores the link keeps the first message.
    const probe = Object.assign(createElement("link"), { rel: "prefetch", href: url });
    const reportCause = (...content) => {
      message.replaceChildren(...content);
      probe.remove();
    };
    probe.onload = () => reportCause("This browser cannot play the clip. ", playerLink);
    probe.onerror = () => reportCause(`The clip ${formatPath(url)} is missing. Copy it along with this page.`);
    document.head.append(probe);
  }
}
