"""What a release offered stays on offer. To add to it, run this file as a script."""

import inspect
import json
import pkgutil
from functools import cache
from pathlib import Path

import mocoexp
import mocoexp.operators
from mocoexp.pipeline.config.building import targets_in
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.config.retired import is_retired, present_key
from mocoexp.pipeline.config.settings import flatten

RECORD = Path(__file__).with_name("interface.json")
NAMES = [
    *mocoexp.__all__,
    *(f"operators.{name}" for name in mocoexp.operators.__all__),
    "Result.displacement",
    "Result.save",
    "data.phantom.simulate.make_phantom",
    "prepare.preparation.prepare",
    "analysis.findings.analyse",
    "analysis.store.Findings.open",
    *(f"analysis.latents.{name}" for name in ("latents_of", "at_latents")),
    *(f"analysis.latents.{name}" for name in ("breathing_phases", "bulk_moves")),
]


def parameters_of(name):
    target = pkgutil.resolve_name(f"mocoexp.{name}")
    is_error = inspect.isclass(target) and issubclass(target, Exception)
    return [] if is_error else list(inspect.signature(target).parameters)


def offered():
    """Each function's parameters, each group's options, and each method's keys and targets."""
    found = {f"python {name}": parameters_of(name) for name in NAMES}
    for file in sorted(CONF.glob("*/**/*.yaml")):
        found.setdefault(f"group {file.parent.relative_to(CONF).as_posix()}", []).append(file.stem)
    composer = Composer()
    choices = [f"method={method}" for method in found["group method"]]
    for choice in [*choices, "dataset=file dataset.path=scan", "tracker=wandb"]:
        settings = resolve(composer.compose(choice.split()))
        targets = {node["_target_"] for _, node in targets_in(settings, "")}
        found[f"config {choice}"] = [*flatten(settings), *sorted(targets)]
    return found


@cache
def joint_keys():
    return set(flatten(resolve(Composer().compose(["method=moco_joint"]))))


def is_accepted(key):
    """Whether moco_joint takes a retired key, as one that it has or with a notice."""
    return present_key(key) in {None, *joint_keys()}


def test_nothing_that_was_released_is_gone():
    present = offered()
    for subject, text in json.loads(RECORD.read_text()).items():
        words = text.split()
        if subject.startswith("python"):
            assert present[subject][: len(words)] == words, subject
        for word in set(words) - set(present[subject]):
            if subject.startswith("config") and is_retired(word) and is_accepted(word):
                continue
            # A default may move to another class, as long as the old one can still be named.
            assert word.startswith("mocoexp.") and pkgutil.resolve_name(word), (subject, word)


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    seen = set()
    for subject, words in offered().items():
        if subject.startswith("config"):
            # A key that several methods share is recorded once.
            words = [word for word in words if word not in seen]
            seen.update(words)
        record[subject] = " ".join(dict.fromkeys([*record.get(subject, "").split(), *words]))
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
