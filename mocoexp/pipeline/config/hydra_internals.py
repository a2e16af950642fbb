"""The parts of Hydra and OmegaConf that have no public name. No other file may use them."""

from hydra._internal.callbacks import Callbacks as Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl as ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper as BasicSweeper
from hydra._internal.hydra import Hydra as Hydra
from hydra._internal.utils import create_config_search_path as create_config_search_path
from hydra._internal.utils import get_args_parser as get_args_parser
from hydra.core.utils import JobReturn, JobStatus
from omegaconf._utils import get_omega_conf_dumper as get_omega_conf_dumper
from omegaconf._utils import get_yaml_loader as get_yaml_loader


def error_of(job: JobReturn) -> BaseException | None:
    """What a job raised. Its public `return_value` would also print a line of Hydra's own."""
    return job._return_value if job.status == JobStatus.FAILED else None
