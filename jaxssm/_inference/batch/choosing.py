"""Fitting one chunk of a batch whose model chooses its form for each series."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxssm._inference.batch.choices import plan_for
from jaxssm._inference.batch.estimates import fit_or_report, gather_into, solver, store
from jaxssm._inference.batch.plan import REFUSALS, BatchPlan
from jaxssm._inference.batch.series import Batch
from jaxssm._inference.batch.table import FLAG_NAMES, ResultTable
from jaxssm._inference.optimizers.quasi_newton.restricted import Prepared, restricted_searches
from jaxssm._inference.optimizers.restarts import best_of
from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.problem.candidates import Candidates, Choice
from jaxssm._inference.problem.prepare import as_observed, precision
from jaxssm._inference.problem.ready_model import Observed, arima_sizes
from jaxssm._numerics.status import Code


def choose_and_fit_chunk(
    plan: BatchPlan, devices: Sequence[jax.Device] | None, most: int, batch: Batch
) -> ResultTable:
    """As `fit_chunk`. Where they can, the fits run in the compiled code of the choice."""
    widest, placement = plan.build, Placement.of(most, devices, most)
    assert isinstance(widest, Candidates)
    table = ResultTable.blank(batch.places, plan.space, plan.dtype)
    with precision(plan.dtype):
        series = {
            int(k): as_observed(y, group.setup.target.series.steps, group.setup.labels)
            for group in gather_into(table, plan, batch)
            for k, y in zip(group.ks, group.y, strict=True)
        }
        if not series:
            return table
        choices = dict(zip(series, widest.choose(list(series.values()), placement), strict=True))
        together = {k: each for k, each in choices.items() if each.searched and _is_default(plan, batch)}
        done = _fit_together(plan, widest, series, together, placement, table) if together else set()
        for k, choice in choices.items():
            if k not in done and not _fit_alone(plan, batch, choice, table, k):
                continue
            _hold_the_rest(plan, choice, table, k)
            table.details.setdefault(int(batch.places[k]), {})["choice"] = list(choice)
    return table


def _is_default(plan: BatchPlan, batch: Batch) -> bool:
    """Whether the call asks for the same kind of search as those by which the choice is made."""
    optimizer, starts, _, errors = plan.options
    usual = optimizer is None and plan.method is None and errors == "observed" and plan.dtype == np.float64
    return usual and starts in (None, 1) and "constants" not in batch.arguments


def _fit_together(
    plan: BatchPlan,
    widest: Candidates,
    series: dict[int, Observed],
    choices: dict[int, Choice],
    placement: Placement,
    table: ResultTable,
) -> set[int]:
    """Fit the widest model with each series' restrictions, and return those whose searches end cleanly."""
    prepared = [Prepared.of(widest, series[k], choice.orders) for k, choice in choices.items()]
    ks, each = np.array(list(choices)), list(choices.values())
    starts, own, free = (np.array([getattr(c, name) for c in each]) for name in ("start", "own", "free"))
    sizes = [arima_sizes(widest.differenced(choice.orders)) for choice in each]
    more = np.array([size.diffuse if size else 0 for size in sizes]) - (~own).sum(1)
    done = set()
    for some, searches in restricted_searches(plan.space, prepared, free, placement):
        points, never = starts[some, None], np.zeros(len(some), int)
        best = best_of(solver(plan, searches), points, plan.space.logarithmic(), lambda *_: starts, never)
        ys = np.stack([prepared[i].row[0] for i in some])
        done.update(ks[some][store(plan, searches, best, ks[some], ys, more[some], None, table)].tolist())
    return done


def _fit_alone(plan: BatchPlan, batch: Batch, choice: Choice, table: ResultTable, k: int) -> bool:
    """Fit the picked model at its own size, into the leading entries of the table's row. False if it is refused."""
    one, picked = batch.take(np.array([k])), plan_for(plan, choice)
    try:
        picked = dataclasses.replace(picked, space=picked.set_up(one, 0).target.space)
    except REFUSALS as error:
        table.put(k, code=Code.BAD_DATA)
        table.details[int(batch.places[k])] = {"message": str(error)}
        return False
    found = ResultTable.blank(one.places, picked.space, plan.dtype)
    fit_or_report(picked, one, found, 0)
    found.put(0, n_observations=table.columns["n_observations"][k])
    table.put(k, x=0)
    table.columns["x"][k, choice.estimated] = found.columns.pop("x")[0]
    for j, name in enumerate(picked.space.names):
        for field in ("estimate", "std_error", "flag"):
            values = found.columns.pop(f"{field}_{j}").ravel()
            column = table.columns[f"{field}_{plan.space.names.index(name)}"]
            column.reshape(len(column), -1)[k, : len(values)] = values
    table.put(k, **{name: column[0] for name, column in found.columns.items()})
    table.details.update(found.details)
    return True


def _hold_the_rest(plan: BatchPlan, choice: Choice, table: ResultTable, k: int) -> None:
    """Report the entries that the picked model lacks as fixed at zero, and those without an effect as flat."""
    own, free = plan.space.split(choice.own), plan.space.split(choice.free)
    for j, name in enumerate(plan.space.names):
        if not free[name].all():
            columns = (table.columns[f"{field}_{j}"] for field in ("estimate", "std_error", "flag"))
            estimate, error, flag = (column.reshape(len(column), -1)[k] for column in columns)
            lacking, idle = ~own[name], own[name] & ~free[name] & (not choice.exact)
            estimate[lacking], error[lacking], flag[lacking] = 0, 0, FLAG_NAMES.index("")
            error[idle], flag[idle] = np.nan, FLAG_NAMES.index("flat")
