"""The tasks of `riskzoo.run`: windows, groups, resamples and replications."""

from .inference.jobs.splits import Task, expanding, groups, replications, resamples, rolling

__all__ = ["Task", "expanding", "groups", "replications", "resamples", "rolling"]
