"""Locating and merging the times `at`, in one call."""

from jaxssm._data.extra_times import locate_extra_times, merge_extra_times


def read_extra_times(y, steps, labels, at):
    extra, added = locate_extra_times(steps, labels, at)
    y, steps, rows = merge_extra_times(y, steps, extra)
    return y, steps, added, rows
