"""Which of many runs stand side by side, in a figure or in the viewer."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence

from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison, Setting
from mocoexp.report.paper.labels import Labels
from mocoexp.report.runs import Run
from mocoexp.report.series import Series, truth_of

MAX_RUNS = 5

log = logging.getLogger(__name__)


def choose_runs(
    comparison: Comparison,
    names: Labels,
    show: Sequence[str],
    subject: str | int | None,
    reference: str | None = None,
    is_listed: bool = False,
) -> dict[Run, Setting]:
    """The run of each column, on one scan. A reference comes first.

    is_listed: the runs were given one by one, so all are wanted.
    """
    contenders = comparison.contenders()
    order = {run: at for at, run in enumerate(r for s in comparison.given for r in s.runs)}
    findable = contenders + comparison.given
    settings = [names.find(name, findable) for name in show]
    if not settings:
        best = {(s.runs[0].label_given, s.method): s for s in reversed(contenders)}
        has_all = len(best) == 1 or is_listed
        settings = [setting for setting in contenders if has_all or setting in best.values()]
        if len(settings) > MAX_RUNS and not is_listed:
            log.warning(
                "Only the best %d of %d are shown. Name those to show.", MAX_RUNS, len(settings)
            )
            settings = settings[:MAX_RUNS]
        settings.sort(key=lambda setting: min(order[run] for run in setting.runs))
    if reference is not None:
        settings.insert(0, names.find(str(reference), findable))

    # A run that is named decides the scan. An array, which names no subject, goes with any.
    candidates = sorted(
        {run for setting in settings for run in setting.runs}, key=order.__getitem__
    )
    named = [run for run in candidates if run.name in (*show, reference)]
    if subject is not None:
        subjects = dict.fromkeys(run.subject for run in candidates if run.subject)
        candidates = [x for x in candidates if str(subject) in (x.subject, x.subject.split(".")[0])]
        if not candidates:
            raise InputError(f"There is no subject {subject}. There are: {', '.join(subjects)}.")
    n_settings = Counter(case for s in settings for case in {run.case for run in s.runs})
    first = max(candidates, key=lambda run: (bool(run.subject), run in named, n_settings[run.case]))
    chosen = {}
    for setting in dict.fromkeys(settings):
        own = [run for run in setting.runs if run.subject in (first.subject, "")]
        if not own:
            raise InputError(f"{setting.label} has no finished run on the subject {first.subject}.")
        chosen[max(own, key=lambda run: (run in named, run.case == first.case))] = setting
    if len({run.scan for run in chosen if run.subject}) > 1:
        log.warning("The runs %s differ in their dataset.", ", ".join(x.name for x in chosen))
    return chosen


def truth_for(runs: Sequence[Run], series: Sequence[Series]) -> Series | None:
    """That of the scored run with the most frames."""
    scored = [pair for pair in zip(runs, series, strict=True) if "psnr_db" in pair[0].metrics]
    finest = max(scored, key=lambda pair: pair[1].geometry.n_frames, default=None)
    return finest and truth_of(finest[0], finest[1].geometry)
