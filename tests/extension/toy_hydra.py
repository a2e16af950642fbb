"""A Hydra callback, and a sweeper such as a plugin would bring."""

from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.plugins.sweeper import Sweeper

seen = []


class Watcher(Callback):
    def on_job_end(self, config, job_return, **_):
        seen.append(job_return.status.name)


class TwoSeeds(Sweeper):
    __module__ = "hydra_plugins.toy"

    def __init__(self, **_):
        pass

    def setup(self, **context):
        self.launcher = Plugins.instance().instantiate_launcher(**context)

    def sweep(self, arguments):
        jobs = self.launcher.launch([[*arguments, f"seed={seed}"] for seed in (0, 1)], 0)
        seen.extend(job.return_value for job in jobs)
