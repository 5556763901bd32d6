"""What a batch keeps of each series' choice among `Candidates`. Its table has the layout of the widest model."""

import dataclasses
from collections import defaultdict

import numpy as np

from jaxssm._inference.batch.groups import Group
from jaxssm._inference.batch.plan import BatchPlan
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.parameters.transforms import Bounds
from jaxssm._inference.problem.candidates import Candidates, Choice
from jaxssm._jax.pytrees import altered


def choice_of(table: ResultTable, place: int) -> Choice | None:
    """None if the model does not choose, or the series was not fitted."""
    if (stored := table.details.get(int(place), {}).get("choice")) is None:
        return None
    choice = Choice(*stored)
    return choice._replace(orders=tuple(choice.orders))  # a checkpoint has a list


def simplest_note(table: ResultTable, place: int) -> str:
    """Why a series got the simplest model without a search, if it did."""
    choice = choice_of(table, place)
    return "" if choice is None or choice.searched else choice.note


def plan_for(plan: BatchPlan, choice: Choice | None) -> BatchPlan:
    """The plan that sets a series up with the model that was picked for it."""
    if choice is None or not isinstance(plan.build, Candidates):
        return plan
    return dataclasses.replace(plan, build=plan.build.picked(choice))


def own_entries(value: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The leading entries of a parameter of the widest model, which are those of the picked one."""
    return np.ravel(value)[: like.size].reshape(like.shape)


def by_differences(
    plan: BatchPlan, table: ResultTable, places: np.ndarray, groups: list[Group]
) -> list[Group]:
    """The groups, split so that each has the widest model with the differences of its series."""
    if not isinstance(widest := plan.build, Candidates):
        return groups
    parts = []
    for group in groups:
        alike = defaultdict(list)
        for row, place in enumerate(places[group.ks]):
            if (choice := choice_of(table, place)) is not None:
                alike[widest.differenced(choice.orders)].append(row)
        for build, rows in alike.items():
            setup = group.setup._replace(target=altered(group.setup.target, build=build))
            parts.append(group.only(np.array(rows))._replace(setup=setup))
    return parts


def own_intervals(
    space: Space, table: ResultTable, name: str, estimates: np.ndarray, half_widths: np.ndarray
) -> Bounds:
    """The intervals (B, n) of a vector, whose support depends on how many of its entries each series has."""
    parameter, choices = dict(space.items())[name], [choice_of(table, place) for place in table.places]
    counts = np.array([0 if each is None else space.split(each.own)[name].sum() for each in choices])
    lower, upper = estimates.copy(), estimates.copy()
    for count in np.unique(counts[counts > 0]):
        own, cells = (
            dataclasses.replace(parameter, start=parameter.start[:count]),
            np.s_[counts == count, :count],
        )
        lower[cells], upper[cells] = own.interval(estimates[cells], half_widths[cells])
    return lower, upper
