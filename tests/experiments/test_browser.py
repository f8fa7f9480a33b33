"""The report in a real browser."""

import io
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from PIL import Image

from attacks import Bias
from experiments.report import write_report
from experiments.report.page import Page, Section, write_page
from testbed.views.cells import Column
from testbed.views.figures import style
from testbed.views.table import tabulate
from tests.experiments.test_report import Scripted, run
from tests.experiments.test_same_cells import results_of

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>\"'&" + "w" * 40
LAPTOP, PHONE = (1366, 768), (390, 844)
STORED = ["format_2", "format_2_benchmark", "format_2_smallest", "format_2_worst", "format_2_rare"]
KINDS = ["study", "two keys", "no detector", "recording", *STORED]


def launched(driver):
    installed = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not Path(path := next(installed, driver.chromium.executable_path)).exists():
        pytest.skip("there is no Chromium")
    return driver.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield launched(driver)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Gives the page of a kind. Drawing is slow, so only its main figure and the study's run are drawn."""
    pages, render = {}, style.render
    Image.new("1", (1800, 500)).save(blank := io.BytesIO(), "png")

    def results(kind):
        if kind == "study":
            detectors = {HOSTILE: Scripted(every=2), "d": Scripted(at=2), "bad": Scripted(high="raise")}
            return run(detectors=detectors, traces=1)
        if kind == "two keys":
            sweep = {"attack.size": [1, 2, 3], "attack.start": [1, 2]}
            return run(
                attack=Bias(), detectors={"a": Scripted(), "b": Scripted(every=2)}, sweep=sweep, runs=2
            )
        return run(detectors={}) if kind == "no detector" else results_of(kind, tmp_path_factory.mktemp("r"))

    def page(kind):
        names = []

        def sparing(name, *arguments, **options):
            names.append(name)
            if name == names[0] or (kind, name) == ("study", "example_run"):
                return render(name, *arguments, **options)
            return {f"{name}.png": blank.getvalue()}

        if kind not in pages:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(style, "render", sparing)
                path = write_report(_kept := results(kind))  # its temporary folder lasts as long
            pages[kind] = Path(shutil.copy(path, tmp_path_factory.mktemp("alone")))
        return pages[kind]

    return page


@contextmanager
def opened(browser, path, size=LAPTOP, scripts=True):
    """Nothing may be requested, logged or shown in a dialog."""
    page = browser.new_page(viewport={"width": size[0], "height": size[1]}, java_script_enabled=scripts)
    heard = []
    page.on("request", lambda asked: asked.url.startswith("data:") or heard.append(asked.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, heard.append)
    page.goto(path.as_uri())
    yield page
    page.close()
    assert heard == [path.as_uri()]


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_screen_has_the_answer_and_the_main_figure(browser, report, kind):
    with opened(browser, report(kind)) as page:
        assert page.locator("#answer > p").count() in (2, 3)
        answer, image = (page.locator(part).last.bounding_box() for part in ("#answer > p", ".main img"))
        assert answer["y"] < image["y"] and image["y"] + image["height"] <= LAPTOP[1]
        assert image["width"] >= 600 and page.locator("#setup dl").is_hidden()
        page.click("#setup > details > summary")
        assert page.locator("#setup dl").is_visible() and "null" not in page.text_content("#setup")

        page.set_viewport_size({"width": PHONE[0], "height": PHONE[1]})
        page.evaluate(
            "document.querySelectorAll('section:not(.warning) details').forEach(d => d.open = true)"
        )
        page.wait_for_function("document.querySelector('.main img').naturalWidth < 900")  # one column
        assert page.evaluate("document.querySelector('.main img').offsetTop") < PHONE[1] - 100
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]


def test_warnings_come_first_and_names_stay_text(browser, report):
    with opened(browser, report("study")) as page:
        warning = page.locator(".warning")
        assert "The detector 'bad' failed in 8 runs" in warning.inner_text()
        assert warning.bounding_box()["height"] < 100
        assert warning.bounding_box()["y"] < page.locator("#answer").bounding_box()["y"]
        assert HOSTILE in page.inner_text("#answer") and page.locator("td", has_text=HOSTILE).count()
        assert not page.locator("[onerror], td b, .warning b").count()


def test_it_reads_the_same_without_scripts(browser, report):
    read = {}
    for scripts in (True, False):
        with opened(browser, report("study"), scripts=scripts) as page:
            read[scripts] = page.locator("h2, p:not(figure *), th, td, figcaption").all_text_contents()
            assert bool(page.locator("th button").count()) == scripts
            if not scripts:
                assert all(image.is_visible() for image in page.locator("figure img").all())
                page.click("#setup > details > summary")
                assert "signal=h0" in page.inner_text("#setup")
    assert read[True] == read[False]


def test_a_run_zooms_and_shows_its_values(browser, report):
    with opened(browser, report("study")) as page:
        figure = page.locator("#example_run")
        plot = figure.locator("canvas.zoom-plot").nth(1)  # the level, which rises by 1 m/s
        plot.scroll_into_view_if_needed()
        whole, box = plot.evaluate("canvas => canvas.toDataURL()"), plot.bounding_box()
        page.mouse.move(box["x"] + 0.43 * box["width"], y := box["y"] + box["height"] / 2)
        assert "true h0: 4" in figure.locator(".zoom-values").inner_text()
        page.mouse.down()
        page.mouse.move(box["x"] + 0.7 * box["width"], y, steps=3)
        page.mouse.up()
        playwright.expect(figure.get_by_role("button", name="Reset")).to_be_enabled()
        assert plot.evaluate("canvas => canvas.toDataURL()") != whole
        assert figure.locator("img").is_hidden()
        page.emulate_media(media="print")
        assert figure.locator("img").is_visible() and plot.is_hidden()


def test_tables_sort_by_value_with_missing_ones_last(browser, tmp_path):
    delays = {"run 10": 100.0, "run 9": float("nan"), "Run 2": 9.0, "run 1": -1e-7, "run 30": float("inf")}
    records = [{"name": name, "delay": x, "point": int(k > 2)} for k, (name, x) in enumerate(delays.items())]
    points = [{"point": k, "values": {"size": k}} for k in (0, 1)]
    table = tabulate("", [Column("Name", "name"), Column("Delay", "delay", "s")], records, points)
    with opened(browser, write_page(tmp_path, Page("", "", sections=[Section("", [table])]))) as page:

        def order():
            return [int(name.split()[1]) for name in page.locator("td:first-child").all_inner_texts()]

        page.click("th:has-text('Name') button")
        assert order() == [1, 2, 9, 10, 30]
        label = "getComputedStyle(document.querySelector('td'), '::after').content"
        assert page.evaluate(label) == '"point 1: size=1"' and not page.locator("tbody th").count()
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        assert order() == [1, 2, 10, 30, 9] and page.text_content("[aria-sort=ascending]") == "Delay"
        page.keyboard.press("Space")
        assert order() == [30, 10, 2, 1, 9]
        page.keyboard.press("Enter")
        assert order() == [10, 9, 2, 1, 30] and page.locator("tbody th").count() == 2


def test_print_unfolds_all_and_fits_the_paper(browser, report):
    pypdf = pytest.importorskip("pypdf")
    with opened(browser, report("format_2_benchmark"), (700, 1000)) as page:  # A4, less its margins
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") == 700
        printed = " ".join(sheet.extract_text() for sheet in pypdf.PdfReader(io.BytesIO(page.pdf())).pages)
    assert "Sample period" in printed and "A right diagnosis names only" in printed
