"""`mocoexp view` as it is used: the command in its own process, and its page in Chromium."""

import io
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from http.client import HTTPConnection
from threading import Thread
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import torch
from PIL import Image
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select, WebDriverWait

from mocoexp import Geometry
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.result import Result
from mocoexp.models.states import StateFields, StateImages
from mocoexp.operators.grids import positions
from mocoexp.report.viewer.panels import open_panels
from mocoexp.report.viewer.server import Viewer

pytest.importorskip("ipyniivue")

# Head to foot, front to back, and right to left.
GRID = Geometry((20, 12, 16), 4, (8, 10, 10), 0.5, directions=((0, 0, -1), (0, 1, 0), (1, 0, 0)))
SPOT, SPOT_LEVELS = (4, 6, 12), (0.6, 0.7, 1.0, 0.8)
MARKUP = "<b id=bold>&amp;"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A body of 0.5 with a spot in its upper left, which stretches by 10% more in each frame."""
    folder, numbers = tmp_path_factory.mktemp("view"), torch.arange(4)
    images = torch.full((4, *GRID.matrix), 0.5)
    images[:, :, :, :2] = 1
    images[(slice(None), *SPOT)] = torch.tensor(SPOT_LEVELS)
    fields = torch.zeros(4, 3, *GRID.matrix)
    fields[:, 0] = -0.1 * numbers.view(4, 1, 1, 1) * positions(GRID.matrix)[0]
    movie = ResolvedMovie(4, StateImages(images + 0j, numbers), StateFields(fields, numbers))
    Result(movie, GRID).save(folder / "result.h5")
    np.save(folder / f"{MARKUP}.npy", 300 * images.numpy())
    return [folder / "result.h5", folder / f"{MARKUP}.npy"]


@pytest.fixture(scope="module")
def served(files):
    words = [sys.executable, "-m", "mocoexp", "view", *map(str, files), "--no-browser"]
    # A shell starts a background job with Ctrl-C ignored, which the viewer would inherit.
    hears_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"stdout": subprocess.PIPE, "text": True, "preexec_fn": hears_ctrl_c}
    with subprocess.Popen(words, **options) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


@contextmanager
def serving(panels):
    with Viewer(panels) as viewer:
        Thread(target=viewer.serve_forever, daemon=True).start()
        try:
            yield viewer.url
        finally:
            viewer.shutdown()


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        browser.get(url)
        self.settle()

    def settle(self):
        is_idle = "return document.body.dataset.busy === '0'"
        WebDriverWait(self.browser, 120).until(lambda b: b.execute_script(is_idle))
        assert self.texts("#fault") == [""]
        assert [x for x in self.browser.get_log("browser") if x["level"] == "SEVERE"] == []

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def texts(self, selector):
        return [element.text for element in self.all(selector)]

    def set(self, name, value):
        element = self.all(f"#{name}")[0]
        if element.tag_name == "select":
            Select(element).select_by_visible_text(value)
        else:
            self.browser.execute_script(
                "arguments[0].value = arguments[1]; for (const kind of ['input', 'change'])"
                "arguments[0].dispatchEvent(new Event(kind, {bubbles: true}))",
                element,
                value,
            )
        self.settle()

    def readouts(self):
        """For each series, its voxel's indices and then its values."""
        texts = self.texts("#views output")
        return [[float(x) for x in re.findall(r"(?<!axis )-?\d+\.?\d*", text)] for text in texts]

    def pictures(self):
        shots = (io.BytesIO(canvas.screenshot_as_png) for canvas in self.all("#views canvas"))
        return [np.asarray(Image.open(shot).convert("RGB"), int) for shot in shots]


def spot_in(picture):
    """Where the grey of the spot in frame 0 is, in pixels from the centre, and its area."""
    rows, columns = np.nonzero((np.abs(picture - 255 * SPOT_LEVELS[0]) < 4).all(-1))
    down, right = np.median(rows) - len(picture) / 2, np.median(columns) - picture.shape[1] / 2
    return round(right), round(down), len(rows)


def test_linked_runs_in_three_planes_and_time(browser, served):
    page = Page(browser, served[1])
    assert MARKUP in page.texts("#views figcaption")[1] and not page.all("#bold")
    assert page.readouts() == [[10, 6, 8, 0.5]] * 2

    # The patient's left is on the right, and the head at the top.
    page.set("planes", "coronal")
    right, down, area = spot_in(page.pictures()[0])
    assert right > 0 > down and spot_in(page.pictures()[1]) == pytest.approx(
        (right, down, area), 0.05
    )
    canvas = page.all("#views canvas")[1]
    ActionChains(browser).move_to_element_with_offset(canvas, right, down).click().perform()
    page.settle()
    assert page.readouts() == [[*SPOT, SPOT_LEVELS[0]]] * 2
    assert len(page.all("#curves figure")) == 1
    page.set("time", 2)
    assert page.readouts() == [[*SPOT, SPOT_LEVELS[2]]] * 2

    page.set("overlay", "Jacobian")
    assert page.readouts() == [[*SPOT, 1, 0.8], [*SPOT, 1]]
    moving, plain = (np.ptp(picture, axis=-1) > 30 for picture in page.pictures())
    assert moving.mean() > 0.2 > 0.05 > plain.mean()
    page.set("overlay", "Displacement along axis 0, mm")
    assert page.readouts()[0][-1] == pytest.approx(0.2 * (10 - SPOT[0]) * 8, abs=0.01)
    assert len(page.all("#curves figure")) == 2

    page.set("overlay", "none")
    page.set("time", 0)
    page.set("zoom", 2)
    for picture in page.pictures():
        assert spot_in(picture)[:2] == pytest.approx((right, down), abs=8)
        assert spot_in(picture)[2] > 3 * area
    page.set("white", 2)
    assert all((np.abs(picture - 64) < 3).all(-1).mean() > 0.3 for picture in page.pictures())
    ActionChains(browser).scroll_from_origin(ScrollOrigin.from_element(canvas), 0, 100).perform()
    page.settle()
    first, second = page.readouts()
    assert first == second and abs(first[1] - SPOT[1]) == 1

    fetched = browser.execute_script(
        "return performance.getEntriesByType('resource').map(x => x.name)"
    )
    assert all(name.startswith(served[1]) for name in fetched)


def test_it_answers_only_this_machine_and_only_at_its_own_address(served):
    process, url = served[0], urlsplit(served[1])
    sockets = psutil.Process(process.pid).net_connections()
    assert [x.laddr.ip for x in sockets if x.status == "LISTEN"] == ["127.0.0.1"]

    def get(path, **headers):
        connection = HTTPConnection(url.netloc)
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            return response.status, response.read()

    status, curve = get(f"{url.path}curve?panel=0&kind=image&frame=3&voxel=4,6,12")
    assert status == 200 and float(curve[1:-1]) == pytest.approx(SPOT_LEVELS[3], abs=1e-3)
    assert get("/panels")[0] == get(f"{url.path}panels", Host="elsewhere.invalid")[0] == 403
    for name in ("server.py", "volume?panel=2&kind=image", "volume?panel=1&kind=jacobian"):
        assert get(url.path + name)[0] == 404


def test_a_real_run_in_2d_stands_beside_its_truth_and_plays(browser, run_tiny):
    result = run_tiny("method=gridding", "dataset.frames=4", "analysis=none")
    with serving(open_panels([result.folder], labels={"gridding": "Gridded"})) as url:
        page = Page(browser, url)
        assert [text[:5] for text in page.texts("#views figcaption")] == ["truth", "Gridd"]
        truth, run = page.pictures()
        assert np.corrcoef(truth.ravel(), run.ravel())[0, 1] > 0.9
        page.all("#play")[0].click()
        WebDriverWait(browser, 60).until(lambda _: "frame 0" not in page.texts("#clock")[0])
        page.all("#play")[0].click()
        page.settle()


def test_what_cannot_be_shown_is_refused(command, files, tmp_path):
    np.save(tmp_path / "flat.npy", np.ones((4, 5, 6)))
    status, printed = command("view", files[0], tmp_path / "flat.npy")
    assert status == 2 and "(4, 5, 6)" in printed and "(4, 20, 12, 16)" in printed
    assert "is not a folder" in command("view", tmp_path / "absent")[1]
    assert "Cannot use port" in command("view", files[0], "--port", 70000)[1]
