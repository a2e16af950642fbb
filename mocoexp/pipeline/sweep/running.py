"""A sweep from its start to its summary, by the kind of search that picks its jobs."""

from __future__ import annotations

from omegaconf import OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.cohort_path import cohort_of
from mocoexp.pipeline.sweep.fair import fair_jobs
from mocoexp.pipeline.sweep.sweeps import Sweep


def run_sweep(sweep: Sweep) -> int:
    """Run what is missing. Returns the exit status: 1 if a job failed, and else 0."""
    kind, sweeper = sweep.config.search.kind, sweep.config.hydra.sweeper
    is_basic = sweeper._target_.endswith(".BasicSweeper")
    if (cohort := cohort_of(sweep.config)) and (kind == "optuna" or not is_basic):
        raise InputError(
            f"This search tunes on one scan, and {cohort} is a cohort. Give one of its scans, or "
            "use experiment=fair_comparison."
        )
    with sweep.started():
        if not is_basic:
            if kind != "grid":
                raise InputError(f"Choose hydra/sweeper or search={kind}, not both.")
            sweep.hand_over()
        elif kind in ("grid", "fair"):
            jobs = fair_jobs(sweep) if kind == "fair" else _grid_jobs(sweep)
            # Slurm limits the length of a job array.
            size = max(0, sweeper.max_batch_size or 0) or len(jobs)
            for start in range(0, len(jobs), size):
                sweep.launch(jobs[start : start + size])
        elif kind == "optuna":
            from mocoexp.pipeline.sweep.search import search  # Optuna is slow to import.

            search(sweep)
        else:
            raise InputError(f"search.kind must be grid, optuna or fair, not {kind!r}.")
    return sweep.summarise()


def _grid_jobs(sweep: Sweep) -> list[list[str]]:
    listed = OmegaConf.to_container(sweep.config.search)["combinations"]  # type: ignore
    if not isinstance(listed, list):
        raise InputError("search.combinations must be a list of strings of overrides.")
    return sweep.grid(listed)
