"""What a table or a figure calls each setting and metric."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison, Setting
from mocoexp.report.metrics import Metric
from mocoexp.report.runs import short_names


class Labels:
    """given: the user's text for a method, a run's name, a config key or a metric."""

    def __init__(self, comparison: Comparison, given: Mapping[str, str] | None = None) -> None:
        self.comparison = comparison
        self.given = {str(name): str(text) for name, text in (given or {}).items()}
        runs = comparison.finished + comparison.others
        methods = dict.fromkeys(run.method for run in runs)
        known = {*methods, *comparison.all_keys, *comparison.metric_keys, "truth"}
        if unknown := self.given.keys() - known - {run.name for run in runs}:
            raise InputError(
                f"There is nothing called {min(unknown)} to label. Name a run, a metric, a method "
                f"or a key that differs: {', '.join([*methods, *comparison.setting_keys])}."
            )

    def metric(self, metric: Metric) -> str:
        return self.given.get(metric.key, metric.title)

    def method(self, name: str) -> str:
        return self.given.get(name, name)

    def key(self, key: str) -> str:
        """By default its shortest ending that no other key has."""
        parts = key.removesuffix("._target_").split(".")
        others = [f".{other}" for other in self.comparison.setting_keys if other != key]
        endings = (".".join(parts[start:]) for start in reversed(range(len(parts))))
        unique = (x for x in endings if not any(other.endswith(f".{x}") for other in others))
        return self.given.get(key) or next(unique, key)

    def value(self, text: str) -> str:
        """Of a file, only the ending that tells it from the other runs' files."""
        if not Path(text).is_absolute():
            return text
        runs, keys = self.comparison.finished, self.comparison.setting_keys
        shown = (run.shown(key) for run in runs for key in keys)
        return short_names([text, *(path for path in shown if Path(path).is_absolute())])[text]

    def setting(self, setting: Setting, separator: str = ", ") -> str:
        first = setting.runs[0]
        if own := [self.given[run.name] for run in setting.runs if run.name in self.given]:
            return own[0]
        if first.label_given or not first.settings:
            return setting.label
        keys = [key for key in setting.keys if key in first.settings]
        values = [f"{self.key(key)} = {self.value(first.shown(key))}" for key in keys]
        return separator.join([self.method(first.method), *values])

    def find(self, name: str, settings: list[Setting]) -> Setting:
        """The first of `settings` that holds a run of this name, else has this label or method."""
        for names_of in (
            lambda setting: [run.name for run in setting.runs],
            lambda setting: [setting.label, self.setting(setting), setting.method],
        ):
            if found := [setting for setting in settings if name in names_of(setting)]:
                return found[0]
        listed = "; ".join(f"{s.runs[0].name} ({self.setting(s)})" for s in settings[:12])
        raise InputError(
            f"No finished run or method is called {name}. Among the runs are: {listed}."
        )
