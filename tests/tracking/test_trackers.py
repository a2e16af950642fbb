"""The real clients write, and the tests read back what they wrote."""

import gzip
import json
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

from mocoexp.pipeline.config.composing import Composer
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.tensorboard import TensorBoardTracker
from mocoexp.tracking.wandb import WandbTracker

MOTION = ["method=moco_mslr", "effort=0.01", "dataset.frames=4", "monitor.pictures=true"]
MOTION.append("dataset.matrix=[20,16]")


def test_tensorboard_gets_config_curves_pictures_and_metrics(run_tiny):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    result = run_tiny(*MOTION, "tracker=tensorboard")
    events = EventAccumulator(str(result.folder / "tensorboard")).Reload()
    for line in (result.folder / "curves.csv").read_text().splitlines()[1:]:
        stage, epoch, name, value = line.split(",")
        logged = {event.step: event.value for event in events.Scalars(f"{stage}/{name}")}
        assert logged[int(epoch)] == pytest.approx(float(value), rel=1e-5)
    assert events.Scalars("metrics/psnr_db")[0].value == pytest.approx(result.metrics["psnr_db"])
    pictures = {f"forward_fields/{name}" for name in ("image", "field", "jacobian")}
    assert pictures <= set(events.Tags()["images"])
    assert events.Images("movie")[0].encoded_image_string.startswith(b"GIF")
    config = events.Tensors("config/text_summary")[0].tensor_proto.string_val[0]
    assert yaml.safe_load(config)["method"]["name"] == "moco_mslr"


def test_a_tracker_that_fails_does_not_end_the_run(run_toy, monkeypatch):
    calls = []
    monkeypatch.setattr(Tracker, "scalars", lambda *_: calls.append("scalars") or 1 / 0)
    monkeypatch.setattr(Tracker, "finish", lambda _, succeeded: calls.append(succeeded))
    result = run_toy()
    assert calls == ["scalars", True]
    assert "The tracker failed" in (result.folder / "run.log").read_text()


def test_a_finished_run_tells_a_tracker_all_that_a_fresh_one_does(run_toy, monkeypatch):
    def told(folder=None):
        calls = []
        for name in ("scalars", "picture", "curves", "movie", "metrics", "warnings", "finish"):
            monkeypatch.setattr(
                TensorBoardTracker, name, lambda _, *rest, name=name: calls.append((name, *rest))
            )
        folder = run_toy("tracker=tensorboard", "monitor.pictures=true", folder=folder).folder
        return folder, sorted(map(repr, calls))

    def open_calibrated(folder):
        data = Acquisition(folder, json.loads((folder / "acquisition.json").read_text()))
        data.calibration, data.warnings = {"delay": 0.5}, ["A doubt."]
        return data

    monkeypatch.setattr(TensorBoardTracker, "start", Tracker.start)
    monkeypatch.setattr(Acquisition, "open", open_calibrated)
    folder, fresh = told()
    assert told(folder)[1] == fresh
    assert "{'delay': 0.5}" in str(fresh) and "A doubt." in str(fresh)


def wandb_records(path):
    """The records of a .wandb file: a LevelDB log after a header of seven bytes."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # Its service may still be writing.
    content, position, pending, block = path.read_bytes(), 7, b"", 32768
    while position + 7 <= len(content):
        if block - position % block < 7:
            position += block - position % block
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


@pytest.fixture
def fresh_wandb():
    import wandb

    yield
    wandb.teardown()


def test_wandb_offline_gets_one_run_for_each_job_of_a_sweep(
    command, tmp_path, monkeypatch, fresh_wandb
):
    from mocoexp.pipeline.sweep import isolation

    monkeypatch.setattr(isolation.worker, "run", lambda request, *_: isolation.attempt(request))
    sweep = tmp_path / "patient-name" / "study"
    lines = ["dataset=phantom_tiny", "tracker=wandb", "tracker.mode=offline"]
    swept = "regulariser.image.weight=1e-8,1e-7"
    assert command("-m", *MOTION, *lines, swept, f"hydra.sweep.dir={sweep}")[0] == 0
    for job, weight in [("0", 1e-8), ("1", 1e-7)]:
        (path,) = (sweep / job / "wandb").glob("offline-run-*/*.wandb")
        records = list(wandb_records(path))
        run = next(record.run for record in records if record.HasField("run"))
        assert (run.run_group, run.display_name) == ("study", f"study/{job}")
        config = {item.key: json.loads(item.value_json) for item in run.config.update}
        assert config["regulariser"]["image"]["weight"] == weight
        assert config["cache_dir"].startswith("path-")
        history = {
            item.key or item.nested_key[0]: item.value_json
            for record in records
            for item in record.history.item
        }
        metrics = json.loads((sweep / job / "metrics.json").read_text())
        assert float(history["psnr_db"]) == metrics["psnr_db"]
        assert {"images/loss/data", "forward_fields/jacobian", "movie"} <= set(history)
        assert [record.exit.exit_code for record in records if record.HasField("exit")] == [0]
        assert list(path.parent.rglob("*.gif")) and list(path.parent.rglob("*.png"))


def test_wandb_gets_names_within_its_limits(tmp_path, fresh_wandb):
    tracker = WandbTracker(mode="offline")
    tracker.start(RunInfo(tmp_path, "a1", "s" * 200, {"method": {"name": "m" * 100}}, {}))
    tracker.curves("fit", "T2* decay", {"liver": [1.0]})
    tracker.finish(True)
    records = list(wandb_records(next(tmp_path.glob("wandb/offline-run-*/*.wandb"))))
    run = next(record.run for record in records if record.HasField("run"))
    assert (run.run_group, run.job_type) == ("s" * 128, "m" * 64)
    keys = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert "curves/fit/T2star decay/liver" in keys


def test_wandb_gets_no_name_of_a_file(tmp_path, fresh_wandb):
    for name in ("Ann Doe.dat", "Doe maps.cfl", "for Doe.seq", "Doe.log"):
        (tmp_path / name).touch()
    dataset = {"path": str(tmp_path / "Ann Doe.dat"), "maps": "Doe maps", "belt": "Doe.log"}
    dataset |= {"noise": "../Doe/noise", "truth": "Doe.mat:x", "trajectory": "golden_angle"}
    tracker = WandbTracker(mode="offline")
    tracker.start(RunInfo(tmp_path, "a1", None, {"method": {"name": "m"}, "dataset": dataset}, {}))
    tracker.warnings(["Ann Doe.dat was cut short.", "Check for Doe.seq, Doe_2.h5 or dataset.tr_s."])
    tracker.finish(True)
    records = list(wandb_records(next(tmp_path.glob("wandb/offline-run-*/*.wandb"))))
    sent = str([(record.run.config, record.summary) for record in records])
    assert "Doe" not in sent and "Ann" not in sent
    assert all(text in sent for text in ("golden_angle", "was cut short.", "or dataset.tr_s."))


def test_wandbs_own_variables_are_followed(tmp_path, fresh_wandb, monkeypatch):
    for name in ("RUN_ID", "NAME", "RUN_GROUP", "TAGS"):
        monkeypatch.setenv(f"WANDB_{name}", name.lower())
    tracker = WandbTracker(mode="offline")
    tracker.start(RunInfo(tmp_path, "a1", "sweep", {"method": {"name": "m"}}, {}))
    run = tracker.run
    assert (run.id, run.name, run.group, run.tags) == ("run_id", "name", "run_group", ("tags",))
    tracker.finish(True)


class WandbServer(BaseHTTPRequestHandler):
    """As much of the W&B service as a run needs. It keeps every request."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        self.server.requests.append((self.path, body))
        reply = {"data": self._answer(json.loads(body))} if self.path == "/graphql" else {}
        self.send_response(200)
        self.send_header("Content-Length", len(text := json.dumps(reply).encode()))
        self.end_headers()
        self.wfile.write(text)

    do_PUT = do_POST

    def _answer(self, request):
        query, variables = request["query"], request.get("variables") or {}
        if "upsertBucket" in query:
            project = {"id": "1", "name": "mocoexp", "entity": {"id": "1", "name": "lab"}}
            bucket = {"id": "1", "name": variables["name"], "displayName": "x", "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": {"id": "1", "name": "mocoexp", "bucket": None}}
        if "serverInfo" in query and "viewer" not in query:
            return {"serverInfo": {"features": []}}
        if "createRunFiles" in query:
            base = f"http://127.0.0.1:{self.server.server_port}/upload"
            files = [{"name": name, "uploadUrl": f"{base}/{name}"} for name in variables["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if "viewer" in query:
            return {"viewer": {"id": "1", "entity": "lab", "username": "lab", "flags": "{}"}}
        return {}

    def log_message(self, *_):
        pass


@pytest.fixture
def requests_to_wandb(monkeypatch, fresh_wandb):
    server = ThreadingHTTPServer(("127.0.0.1", 0), WandbServer)
    server.requests = []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.delenv("WANDB_MODE")
    yield server.requests
    server.shutdown()
    server.server_close()


def test_wandb_online_resumes_its_run_and_uploads_no_path(
    run_toy, requests_to_wandb, tmp_path, monkeypatch
):
    lines = ["tracker=wandb", "monitor.checkpoint_s=0", "monitor.pictures=true"]
    folder = tmp_path / "patient-name" / "out"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("TOY_TROUBLE", "interrupt@3")
        run_toy(*lines, folder=folder)
    result = run_toy(*lines, folder=folder)
    assert "tracker failed" not in (folder / "run.log").read_text()
    identity = json.loads((folder / "run.json").read_text())["id"]
    streams = [(path, body) for path, body in requests_to_wandb if path.endswith("file_stream")]
    assert {path for path, _ in streams} == {f"/files/lab/mocoexp/{identity}/file_stream"}
    rows = [
        json.loads(line)
        for _, body in streams
        for line in json.loads(body)
        .get("files", {})
        .get("wandb-history.jsonl", {})
        .get("content", [])
    ]
    assert [row["fit/epoch"] for row in rows if "fit/loss/data" in row] == [1, 2, 3, 4, 5, 6]
    assert rows[-1]["psnr_db"] == result.metrics["psnr_db"]
    assert any(body.startswith(b"GIF") for _, body in requests_to_wandb)
    assert not [path for path, body in requests_to_wandb if str(tmp_path).encode() in body]


def test_the_wandb_sweep_file_drives_our_command_line():
    sweep = yaml.safe_load((Path(__file__).parents[2] / "docs" / "wandb-sweep.yaml").read_text())
    program, *fixed, swept = sweep["command"]
    assert (program, swept) == ("mocoexp", "${args_no_hyphens}")
    for method in sweep["parameters"].pop("method")["values"]:
        picked = [
            f"{key}={space['values'][0] if 'values' in space else space['min']}"
            for key, space in sweep["parameters"].items()
        ]
        config = Composer().compose([*fixed, f"method={method}", *picked])
        assert config.stage.images.blocks == [4, 8, 16] and config.dataset.holdout > 0
