"""Tests of review.html in Chromium, with real mouse, keyboard and touch input. They share one browser and one batch."""

import json
import os
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import rpca_cli
from rpca_cli.commands.events.review import open_page, read_records
from rpca_cli.pipeline.regions import NamedLine
from tests.synthetic_video import make_background, make_event_frames, write_recording

pytestmark = pytest.mark.slow

STORED_DIRECTORY = Path(__file__).parents[1] / "stored"
# The inputs of the batch, in the page's order.
DOOR = "a #1 %20 &amp; 'b'"  # 128x96 with two events. The name has a URL fragment, a URL escape and an HTML entity.
ROAD = "road"  # 192x128 with one event, and in every frame an object outside --region, which no mask contains.
STILL = "still"  # No events.
YARD = "yard"  # 128x96 with one event, as stored by 851f705.
ZOO = "zoo"  # As stored by 9569dd9, without a page.
ROAD_PLATE = make_background(size=(128, 192)).mean(axis=2, keepdims=True).repeat(3, axis=2)
MARKUP = "</script><b>bold</b><!--"
LINES = ["gate=56,80,56,0", f"{MARKUP}=127,5,0,5"]
TRIANGLE = [(10, 10), (90, 20), (40, 70)]
TRIANGLE_FLAG = "--region 10,10,90,20,40,70"
TIMEOUT_SECONDS = 15


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    expect.set_options(timeout=1000 * TIMEOUT_SECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def batch_directory(browser, tmp_path_factory):
    """The output directory of the batch, moved after the run as if it had been sent to someone."""
    root = tmp_path_factory.mktemp("private")
    (root / "in").mkdir()
    write_recording(root / f"in/{DOOR}.mp4", make_event_frames()[:60])
    road_frames = np.stack([ROAD_PLATE.round().astype(np.uint8)] * 20)
    write_recording(root / f"in/{STILL}.mp4", road_frames[:8, :96, :128].copy())
    for index, frame in enumerate(road_frames):
        frame[100:116, 8 * index : 8 * index + 16] = 240, 20, 20
        if 5 <= index < 15:
            frame[30:46, 7 * index - 25 : 7 * index - 9] = 240, 20, 20
    write_recording(root / f"in/{ROAD}.mp4", road_frames)
    for name, stored in ((YARD, "851f705/events"), (ZOO, "events")):
        report_path = shutil.copytree(STORED_DIRECTORY / stored, root / "out" / name) / "report.json"
        report = json.loads(report_path.read_text())
        report["input"]["path"] = str(root / f"in/{name}.mp4")
        report_path.write_text(json.dumps(report))
    options = {"pad": 0, "merge": 0, "clips": True, "line": LINES, "region": "0,0,128,80", "interval": "1m"}
    assert {report["status"] for report in rpca_cli.events(root / "in", root / "out", **options)} == {"done"}
    return (root / "out").rename(tmp_path_factory.mktemp("sent") / "moved directory")


@pytest.fixture(scope="module")
def desktop_tab(browser):
    return browser.new_page(viewport={"width": 1400, "height": 900})


@pytest.fixture(scope="module")
def phone_tab(browser):
    return browser.new_page(viewport={"width": 360, "height": 740}, is_mobile=True, has_touch=True)


def load_batch_page(tab, batch_directory):
    """Yield `tab` with the batch page loaded, then check that its scripts raised no exception."""
    tab.set_default_timeout(1000 * TIMEOUT_SECONDS)
    tab.goto((batch_directory / "review.html").as_uri())
    yield tab
    assert tab.page_errors() == []


@pytest.fixture
def page(desktop_tab, batch_directory):
    yield from load_batch_page(desktop_tab, batch_directory)


@pytest.fixture
def phone(phone_tab, batch_directory):
    yield from load_batch_page(phone_tab, batch_directory)


def get_center(page, selector):
    """Scroll the element into view, and return its center in the viewport."""
    return page.eval_on_selector(
        selector,
        """(element) => {
          element.scrollIntoView({ block: "nearest" });
          const { x, y, width, height } = element.getBoundingClientRect();
          return [x + width / 2, y + height / 2];
        }""",
    )


def click_element(page, selector):
    """Click without the delay of Playwright's actionability checks."""
    page.mouse.click(*get_center(page, selector))


def select_radio(page, value):
    click_element(page, f"[value={value}] + span")


def to_viewport_points(page, points):
    """Scroll to the scene, and convert `points` from the pixels of a 128x96 input to those of the viewport."""
    get_center(page, "#shape-canvas")
    box = page.locator("#shape-canvas").bounding_box()
    return [(box["x"] + x * box["width"] / 128, box["y"] + y * box["height"] / 96) for x, y in points]


def click_points(page, points):
    for point in to_viewport_points(page, points):
        page.mouse.click(*point)


def tap_points(page, points):
    for point in to_viewport_points(page, points):
        page.touchscreen.tap(*point)


def drag_mouse(page, *points):
    start, end = to_viewport_points(page, points)
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end)
    page.mouse.up()


def get_flags(page):
    return page.input_value("#flags")


def get_line_counts(page):
    return page.eval_on_selector_all(
        "#line-counts tbody tr", "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )


def get_link_paths(page, selector):
    return [Path.from_uri(url) for url in page.eval_on_selector_all(f"{selector} a", "(all) => all.map((a) => a.href)")]


def has_visible_paths(page):
    return page.eval_on_selector(
        "#trajectory-canvas",
        "(canvas) => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)",
    )


def play_clip(page):
    click_element(page, "#play")
    page.wait_for_function("document.getElementById('clip').currentTime > 0")


def test_batch_event_links_to_page_and_tables_of_its_input(page, batch_directory):
    names = ["review.html", "events.csv", "objects.csv", "tracks.csv", "crossings.csv", "counts.csv"]
    assert get_link_paths(page, "#events") == [batch_directory / DOOR / name for name in names]
    assert get_link_paths(page, "header") == [batch_directory / "events.csv", batch_directory / "counts.csv"]
    page.select_option("#recording", f"{STILL}.mp4")
    assert get_link_paths(page, "#scene") == [batch_directory / STILL / name for name in names]
    page.select_option("#recording", f"{ZOO}.mp4")
    assert get_link_paths(page, "#events") == [batch_directory / ZOO / "events.csv"]

    page.select_option("#recording", f"{DOOR}.mp4")
    page.click("#events >> text=review.html")
    expect(page.locator("h1")).to_have_text(f"{DOOR}.mp4")
    expect(page.locator("#event-title")).to_have_text("Event 1 · 0:01.0")


def test_batch_event_title_names_its_input(page):
    assert page.inner_text("#event-title") == f"{DOOR}.mp4 · Event 1 · 0:01.0"
    for _ in range(3):
        page.keyboard.press("ArrowRight")
    assert page.inner_text("#event-title") == f"{YARD}.mp4 · Event 1 · 0:00.0"


def test_line_counts_show_names_and_headings(page, batch_directory):
    assert get_line_counts(page) == [["gate", "← left 1", "→ right 1"], [MARKUP, "↑ up 0", "↓ down 0"]]
    assert page.locator("b").count() == 0
    assert not any("private" in path.read_text("utf-8") for path in batch_directory.rglob("review.html"))


def test_headings_of_drawn_lines_match_those_of_crossings_csv(page):
    lines = [[0, 0, x, y] for x in range(-2, 3) for y in range(-2, 3) if x or y]
    assert page.evaluate("(lines) => lines.map(computeHeadings)", lines) == [
        NamedLine(points, None).headings for points in lines
    ]


def test_line_counts_follow_selected_event(page):
    select_radio(page, "event")
    assert get_line_counts(page)[0] == ["gate", "← left 0", "→ right 1"]
    click_element(page, "#next")
    assert get_line_counts(page)[0] == ["gate", "← left 1", "→ right 0"]
    assert page.inner_text("#line-counts caption") == "Crossings in event 2"
    select_radio(page, "all")
    assert get_line_counts(page)[0] == ["gate", "← left 1", "→ right 1"]


def test_stored_page_opens_and_gets_headings_in_batch(page, batch_directory):
    page.select_option("#recording", f"{YARD}.mp4")
    select_radio(page, "event")
    assert get_line_counts(page) == [["Line 1", "← left 0", "→ right 1"]]
    assert "whole recording" in page.inner_text("#line-counts caption")  # It stores no crossing times.
    page.goto((batch_directory / YARD / "review.html").as_uri())
    assert page.inner_text("#event-title") == "Event 1 · 0:00.0"


def test_other_recording_shows_paths_of_its_event_or_says_why_not(page):
    select_radio(page, "event")
    page.select_option("#recording", f"{ROAD}.mp4")
    assert has_visible_paths(page)
    assert page.inner_text("#event-title").startswith(ROAD)
    page.select_option("#recording", f"{STILL}.mp4")
    assert not has_visible_paths(page)
    assert "has no events" in page.inner_text("#trajectory-hint")


def test_shapes_give_flags_in_input_pixels(page):
    drag_mouse(page, (56, 90), (60, 5))
    select_radio(page, "rectangle")
    drag_mouse(page, (100, 80), (20, 30))
    select_radio(page, "polygon")
    click_points(page, [*TRIANGLE, TRIANGLE[0]])
    assert get_flags(page) == f"--line 56,90,60,5 --region 20,30,80,50 {TRIANGLE_FLAG}"


def test_shapes_survive_input_of_another_size(page):
    drag_mouse(page, (56, 90), (60, 5))
    select_radio(page, "polygon")
    click_points(page, TRIANGLE)
    page.select_option("#recording", f"{ROAD}.mp4")
    assert get_flags(page) == ""
    page.select_option("#recording", f"{YARD}.mp4")
    page.keyboard.press("Enter")
    assert get_flags(page) == f"--line 56,90,60,5 {TRIANGLE_FLAG}"


def test_enter_after_undo_only_closes_polygon(page):
    drag_mouse(page, (56, 90), (60, 5))
    drag_mouse(page, (10, 90), (10, 5))
    select_radio(page, "polygon")
    click_element(page, "#undo")
    click_points(page, TRIANGLE)
    page.keyboard.press("Enter")
    assert get_flags(page) == f"--line 56,90,60,5 {TRIANGLE_FLAG}"


def test_undo_removes_one_vertex_of_unfinished_polygon(page):
    select_radio(page, "polygon")
    click_points(page, [*TRIANGLE, (5, 60)])
    click_element(page, "#undo")
    page.keyboard.press("Enter")
    assert get_flags(page) == TRIANGLE_FLAG


@pytest.mark.parametrize("middle", [(50, 30), (51, 30)], ids=["exact", "rounded"])
def test_collinear_polygon_is_not_closed(page, middle):
    select_radio(page, "polygon")
    click_points(page, [(10, 10), middle, (90, 50), (10, 10)])
    assert get_flags(page) == ""
    assert "no area" in page.inner_text("#tool-hint")
    click_points(page, [(20, 80), (10, 10)])
    assert get_flags(page) == f"--region 10,10,{middle[0]},30,90,50,20,80"


def test_arrow_keys_step_through_events_after_click_on_control(page):
    for selector in ("[value=event] + span", "[value=rectangle] + span", "#flags", "#zoom-in", "#play", "#recording"):
        click_element(page, selector)
        if selector == "#recording":
            page.keyboard.press("Escape")  # Closes the list of options.
        if selector == "#play":
            click_element(page, "#clip")
        page.keyboard.press("ArrowRight")
        assert "Event 2" in page.inner_text("#event-title"), selector
        page.keyboard.press("ArrowLeft")
    assert page.is_checked("[value=event]") and page.is_checked("[value=rectangle]")


def test_control_focused_with_tab_keeps_its_keys(page):
    click_element(page, "#flags")
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("ArrowRight")
    assert page.is_checked("[value=rectangle]")
    assert "Event 1" in page.inner_text("#event-title")


def test_space_pauses_and_resumes_clip(page):
    page.eval_on_selector("#clip", "(video) => (video.loop = true)")
    play_clip(page)
    for is_paused in (True, False):
        page.keyboard.press("Space")
        assert page.evaluate("[document.getElementById('clip').paused, scrollY]") == [is_paused, 0]


def test_finished_clip_returns_to_still(page):
    page.eval_on_selector("#clip", "(video) => (video.defaultPlaybackRate = 4)")
    click_element(page, "#play")
    expect(page.locator("#play")).to_be_visible()
    assert page.is_hidden("#clip") and page.is_hidden("#playback-error")


def test_swipe_on_scene_scrolls_and_taps_draw(phone):
    (x, y), (_, end_y) = to_viewport_points(phone, [(60, 10), (60, 80)])
    scroll_before = phone.evaluate("scrollY")
    session = phone.context.new_cdp_session(phone)
    for kind, touch_y in (("touchStart", y), ("touchMove", (y + end_y) / 2), ("touchMove", end_y)):
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": touch_y}]})
    session.send("Input.dispatchTouchEvent", {"type": "touchCancel", "touchPoints": []})  # Lifting would fling.
    phone.wait_for_function(f"scrollY < {scroll_before} - 50")
    assert phone.is_disabled("#undo")
    tap_points(phone, [(56, 90), (60, 5)])
    expect(phone.locator("#flags")).to_have_value("--line 56,90,60,5")


def test_polygon_closes_with_imprecise_tap_or_button(phone):
    phone.tap("[value=polygon] + span")
    tap_points(phone, [*TRIANGLE, (15, 14)])  # 17 CSS pixels from the first vertex.
    expect(phone.locator("#flags")).to_have_value(TRIANGLE_FLAG)
    tap_points(phone, TRIANGLE)
    phone.tap("text=Close the polygon >> nth=-1")
    expect(phone.locator("#flags")).to_have_value(f"{TRIANGLE_FLAG} {TRIANGLE_FLAG}")


def test_phone_layout_has_full_width_caption_and_large_buttons(phone):
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    assert phone.locator(".caption").bounding_box()["width"] > 290
    sizes = phone.eval_on_selector_all(
        "button:visible, select:visible, label",
        "(all) => all.map((item) => Math.min(item.offsetWidth, item.offsetHeight))",
    )
    assert min(sizes) >= 44


def test_missing_clip_is_distinguished_from_unplayable_clip(page, batch_directory, tmp_path):
    directory = shutil.copytree(batch_directory / DOOR, tmp_path / "copy")
    (directory / "clips/001.mp4").unlink()
    (directory / "clips/002.mp4").write_bytes(bytes(range(256)))
    page.goto((directory / "review.html").as_uri())
    click_element(page, "#play")
    expect(page.locator("#playback-error")).to_contain_text("clips/001.mp4 is missing")
    click_element(page, "#next")
    click_element(page, "#play")
    expect(page.locator("#playback-error")).to_contain_text("cannot play")
    assert get_link_paths(page, "#playback-error") == [directory / "clips/002.mp4"]


def test_page_without_its_directory_explains_missing_images(page, batch_directory, tmp_path):
    assert "missing" not in page.inner_text("body")
    page.goto(Path(shutil.copy(batch_directory / "review.html", tmp_path)).as_uri())
    expect(page.locator("img:visible")).to_have_count(0)
    assert "whole directory" in page.inner_text("#missing-images")
    assert f"{DOOR}/review/" in page.inner_text("#missing-images")


def test_empty_scene_omits_objects_that_masks_miss(page):
    page.select_option("#recording", f"{ROAD}.mp4")
    page.wait_for_function("document.getElementById('empty-scene').naturalWidth === 192")
    scene = cv2.imread(Path.from_uri(page.eval_on_selector("#empty-scene", "(image) => image.src")))
    assert np.abs(scene - ROAD_PLATE).max() < 30


def test_drawing_panel_names_what_is_drawn(page):
    assert page.locator("#scene h2").all_inner_texts() == ["Paths", "Draw a line or a region"]


def test_long_event_list_renders_only_visible_rows(page, batch_directory, tmp_path):
    with open_page(tmp_path / "many.html") as write_record:
        write_record(next(read_records(batch_directory / "review.html")))
        write_record({"kind": "folder", "url": "none/", "name": MARKUP})
        for number in range(1, 2001):
            event = {"kind": "event", "event": number, "start": 9 * number, "end": 9 * number + 4, "objects": 1}
            write_record(event | {"clock": "2026-03-14T09:15:04.000"})
        write_record({"kind": "input", "end": 18_100, "objects": 2000})
    page.goto((tmp_path / "many.html").as_uri())
    box = page.locator("#timeline").bounding_box()
    page.mouse.click(box["x"] + box["width"] - 1, box["y"] + 10)
    assert page.inner_text("#event-title") == f"{MARKUP} · Event 2000 · 2026-03-14 09:15:04"
    assert MARKUP in page.inner_text(".event-row[aria-current=true]")
    assert page.locator("b").count() == 0
    assert page.locator(".event-row").count() < 20


def test_class_filter_limits_events_and_paths(desktop_tab, tmp_path):
    with open_page(tmp_path / "review.html") as write_record:
        for number, classes in enumerate(["car", f"car|{MARKUP}", "car", MARKUP], 1):
            times = {"start": 2 * number, "end": 2 * number + 1}
            write_record({"kind": "event", "event": number, **times, "objects": 1, "classes": classes})
        write_record({"kind": "leg", "id": 1, "x": [10, 100], "y": [40, 40], "t": [2, 3], "class": "car"})
        write_record({"kind": "input", "name": "a", "width": 128, "height": 96, "end": 10, "objects": 4})
    page = desktop_tab
    page.goto((tmp_path / "review.html").as_uri())
    has_paths = "(canvas) => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)"
    assert page.eval_on_selector("#trajectory-canvas", has_paths)
    page.select_option("#class-filter", MARKUP)
    expect(page.locator(".event-row")).to_have_count(2)
    expect(page.locator("#event-details")).to_contain_text(f"1 object, car, {MARKUP}")
    assert not page.eval_on_selector("#trajectory-canvas", has_paths)
    click_element(page, "#next")
    expect(page.locator("#event-title")).to_contain_text("Event 4")
    page.select_option("#class-filter", "")
    expect(page.locator(".event-row")).to_have_count(4)
    assert page.page_errors() == []
