"""The result of `fit_many`."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxssm._data.dates import warn
from jaxssm._data.labels import series_index
from jaxssm._inference.batch import verbs
from jaxssm._inference.batch.appending import at_the_estimates, estimated_on, read_later, with_rows
from jaxssm._inference.batch.choices import choice_of, own_entries, own_intervals, plan_for, simplest_note
from jaxssm._inference.batch.details import as_fitted
from jaxssm._inference.batch.plan import BatchPlan
from jaxssm._inference.batch.running import fit_table
from jaxssm._inference.batch.series import Batch
from jaxssm._inference.batch.table import FLAG_NAMES, ResultTable
from jaxssm._inference.batch.transforms import log_jacobians, transform_of, with_best_powers
from jaxssm._inference.fitted.criteria import Criteria
from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.mle.appending import check_refit, on_longer
from jaxssm._inference.mle.result import Fit
from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.multistart import starts_note
from jaxssm._inference.optimizers.optimum import Optimum
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parameters.transforms import Interval
from jaxssm._inference.predictive.data_scale import on_data_scale
from jaxssm._inference.problem.candidates import Candidates
from jaxssm._inference.problem.panel import Panel, position_of
from jaxssm._inference.problem.prepare import precision
from jaxssm._inference.problem.target import with_data
from jaxssm._inference.report import plots
from jaxssm._inference.report.residual_tests import residual_tests
from jaxssm._inference.report.summary import Summary, TextTable, number
from jaxssm._inference.report.tables import name_of_build
from jaxssm._inference.uncertainty.profile import free_entries
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._methods.base import AbstractMethod
from jaxssm._model.coefficients import check_count
from jaxssm._model.model import Model
from jaxssm._numerics.status import MESSAGES, Code, Status
from jaxssm._objects import Storable
from jaxssm._results import Filtered, Forecast, Smoothed
from jaxssm._types import InputsLike, TableLike, TimesLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FACTS = ("log_likelihood", "aic", "aicc", "bic", "n_observations", "converged")
_MOST_CHOICES = 10  # that a summary lists


class Fits(Criteria[np.ndarray, np.ndarray], Storable):
    """The fits of B separate series. It has the fields of `Fit` with a leading axis B, and `[i]` is a `Fit`.

    Attributes:
        names: of the series: a frame's columns, a dict's keys, a long table's ids, or else the positions.
        params, std_errors: arrays (B, ...) by name. They are NaN where `status` or `flags` says why.
        log_likelihood, log_prior, converged, steps, n_params, n_observations: each (B,).
        status: a `Status` whose `code`, `step`, `ok`, `failed` and `name` have an entry for each series.

    >>> flow = ssm.datasets.load("nile")["flow"].to_numpy()
    >>> fits = ssm.fit_many(ssm.models.Structural(), {"whole": flow, "late": flow[28:], "none": []})
    >>> fits.status.name, round(fits["whole"].log_likelihood, 2)
    (['ok', 'ok', 'no_data'], -633.46)
    """

    _source: "Fits | None" = None  # the fits that made the estimates, if rows were appended since

    def __init__(self, plan: BatchPlan, batch: Batch, table: ResultTable, source: "Fits | None" = None):
        self._source = source
        self._plan, self._batch, self._table, columns = plan, batch, table, table.columns
        self.names = list(batch.names)
        self.params, self.std_errors = (table.each(field, plan.space) for field in ("estimate", "std_error"))
        self.log_likelihood, self.log_prior = columns["log_likelihood"], columns["log_prior"]
        self.converged, self.steps = columns["converged"], columns["steps"]
        self.n_params, self.n_observations = columns["n_params"], columns["n_observations"]
        self.status = Status(columns["code"], columns["step"])  # type: ignore[arg-type]
        if transform := batch.transform(0):
            self.log_likelihood = self.log_likelihood + log_jacobians(plan, batch, table)
            self.n_params = self.n_params + transform.estimated

    def __repr__(self) -> str:
        counts = (f"{count} {name}" for name, count in Counter(self.status.name).most_common())
        return f"Fits({len(self)} series: {', '.join(counts)})"

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.series, range(len(self)))

    def __getitem__(self, series: Hashable) -> Fit:
        """One series' fit, by its position or, if that is no whole number, by its name."""
        i = position_of(self.names, series)
        if self._batch.layout is not None and self.names[i] != series and series in self.names:
            warn(
                f"`fits[{series}]` is the series at that position, whose id is {self.names[i]!r}. Say which you "
                f"mean, with `fits.series({series})` or `fits.series(name={series})`."
            )
        return self.series(i)

    def series(self, index: Hashable | None = None, *, name: Hashable | None = None) -> Fit:
        """One series' fit. A whole number is a position, and anything else a name. `name=` is always a name."""
        i = position_of(self.names, index, name)
        if self._source is None:
            return Fit(self._interior(i))
        fit = self._source._interior(i)
        if fit.optimum.status.failed:
            return Fit(fit)
        series = self._batch.read(i, fit.setup.labels.continuous, named=True).transformed(fit.setup.transform)
        return Fit(fit if series.labels.length == fit.setup.labels.length else on_longer(fit, series, False))

    def _interior(self, i: int) -> FitInterior:
        plan, table = self._plan, self._table
        row, details = {name: values[i] for name, values in table.columns.items()}, table.details.get(i, {})
        with precision(plan.dtype):
            if "message" in details:  # a refused series: use the first one's setup, with the data blanked
                setup = plan.set_up(self._batch, plan.first)
                nothing = np.full_like(setup.target.data.y, np.nan)
                setup = setup._replace(target=with_data(setup.target, y=nothing), y=nothing)
            else:
                choice = choice_of(table, i)
                setup = plan_for(plan, choice).set_up(self._batch, i, named=True)
                row["x"] = row["x"] if choice is None else row["x"][choice.estimated]
            setup, record = as_fitted(setup, plan.options.optimizer, details)
        params = {
            name: own_entries(self.params[name][i], each.start) if each.size else each.start
            for name, each in setup.target.space.items()
        }
        values = float(row["log_likelihood"]), float(row["log_prior"]), bool(row["converged"])
        status = Status(np.asarray(row["code"]), np.asarray(row["step"]))  # type: ignore[arg-type]
        notes = details.get("notes") or starts_note(row["starts"], row["tied"])
        notes = [details["message"]] if details.get("message") else notes
        optimum = Optimum(row["x"], params, *values, status, int(row["steps"]))
        return FitInterior(Estimation(setup, optimum, plan.options.errors, tuple(notes), record))

    def append(
        self,
        ys: TableLike | Mapping[Any, object] | Panel,
        refit: bool = False,
        *,
        times: TimesLike | None = None,
        inputs: InputsLike | None = None,
        progress: bool = True,
    ) -> "Fits":
        """The fits with new rows after each series' last, at the same estimates or, with `refit`, at new ones.

        `ys`, `times` and `inputs` have the forms of `fit_many`. Series with names are matched by them, and
        those that are left out stay as they are.

        >>> flow = ssm.datasets.load("nile")["flow"].to_numpy()
        >>> fits = ssm.fit_many(ssm.models.Structural(), {"early": flow[:40], "late": flow[40:90]})
        >>> fits.append({"late": flow[90:]}).n_observations.tolist()
        [40, 60]
        """
        check_refit(refit)
        continuous, source = self._plan.continuous, self._source or self
        if continuous is None:  # an older pickle
            continuous = self._plan.set_up(self._batch, self._plan.first).labels.continuous
        batch = with_rows(self._batch, read_later(self._batch, ys, times=times, inputs=inputs), continuous)
        plan = self._plan.resized(batch, continuous)
        if refit:
            batch = with_best_powers(plan, batch.with_settled(estimated_on=0), progress)
            with ProgressBar("Fitting", "series", len(batch), progress) as bar:
                return Fits(plan, batch, fit_table(plan, batch, bar)[1])
        if self._source is None:
            batch = batch.with_settled(estimated_on=estimated_on(self._batch, self._table, continuous))
        return Fits(plan, batch, at_the_estimates(plan, batch, source._table), source)

    @cached_property
    def method(self) -> AbstractMethod:
        """The method that computed the likelihoods."""
        return self.series(self._plan.first).method

    @property
    def model(self) -> list[Model | None]:
        """Each series' model at its estimates, or None where its fit failed."""
        return [None if failed else self.series(i).model for i, failed in enumerate(self.status.failed)]

    @property
    def chosen(self) -> list[str | None]:
        """For each series what a model such as `AutoARIMA` has picked, or None if nothing was."""
        return [choice and choice.name for choice in (choice_of(self._table, i) for i in range(len(self)))]

    @property
    def messages(self) -> list[str]:
        """For each series the cause of its status and what to try, or why no model was chosen; else empty."""
        own = lambda i: self._table.details.get(i, {}).get("message")
        return [
            " ".join(filter(None, [simplest_note(self._table, i), "" if ok else own(i) or said]))
            for i, (ok, said) in enumerate(zip(self.status.ok, self.status.message, strict=True))
        ]

    @property
    def flags(self) -> dict[str, np.ndarray]:
        """By label, for each series why that entry has no standard error, as in `Fit.flags`; else empty."""
        flags = self._by_label(self._table.each("flag", self._plan.space))
        return {label: np.array(FLAG_NAMES)[codes] for label, codes in flags.items()}

    def _by_label(self, values: dict[str, Any]) -> dict[str, Any]:
        return {
            label: values[name][(slice(None), *index)] for label, name, index in self._plan.space.entries()
        }

    def intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Wald intervals as (lower, upper) by name, each (B, ...), which stay inside the support."""
        quantile, columns, intervals = normal_quantile(level), self._table.columns, {}
        for j, (name, parameter) in enumerate(self._plan.space.items()):
            if isinstance(parameter, Interval):
                parameter = dataclasses.replace(parameter, low=columns[f"low_{j}"], high=columns[f"high_{j}"])
            with np.errstate(all="ignore"):
                around = self.params[name], quantile * self.std_errors[name]
                if isinstance(self._plan.build, Candidates) and parameter.size > 1:
                    intervals[name] = own_intervals(self._plan.space, self._table, name, *around)
                else:
                    intervals[name] = parameter.interval(*around)
        return intervals

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each series: the estimates with `_std_error`, `_lower` and `_upper`; criteria; the status."""
        import pandas as pd

        facts = {name: getattr(self, name) for name in _FACTS} | {"status": self.status.name}
        lower, upper = ({name: ends[k] for name, ends in self.intervals(level).items()} for k in (0, 1))
        spreads = {"std_error": self.std_errors, "lower": lower, "upper": upper}
        spreads = {suffix: self._by_label(values) for suffix, values in spreads.items()}
        columns, estimates = {}, self._by_label(self.params)
        taken = {*facts, *(f"{label}_{suffix}" for label in estimates for suffix in spreads)}
        for label, values in estimates.items():
            columns[f"{label}_estimate" if label in taken else label] = values
            columns |= {f"{label}_{suffix}": spread[label] for suffix, spread in spreads.items()}
        picked = {"chosen": self.chosen} if isinstance(self._plan.build, Candidates) else {}
        return pd.DataFrame(picked | columns | facts, series_index(self.names, self._batch.levels))

    def summary(self, level: float = 0.95) -> Summary:
        """The count of each status; and the quartiles and central `level` of the estimates that converged."""
        normal_quantile(level)
        build, codes = self._plan.build, Counter(self.status.code.tolist()).most_common()
        facts = [("Method", type(self.method).__name__), ("Series", str(len(self)))]
        facts += [(f"Status {Code(code).name.lower()}", str(count)) for code, count in codes]
        shares, flags, rows = sorted({(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2}), self.flags, []
        for label, estimates in self._by_label(self.params).items() if self.converged.any() else ():
            quantiles = (number(value, 4) for value in np.quantile(estimates[self.converged], shares))
            rows.append([label, *quantiles, str(np.sum(flags[label][self.converged] != ""))])
        table = TextTable(["parameter", *(f"{100 * share:g}%" for share in shares), "flagged"], rows)
        if isinstance(build, Candidates):  # an entry's estimates would mix different models
            picked = Counter(filter(None, self.chosen)).most_common(_MOST_CHOICES)
            table = TextTable(["most often chosen", "series"], [[name, str(count)] for name, count in picked])
        notes = [f"{Code(code).name.lower()}: {MESSAGES[Code(code)]}" for code, _ in codes if code]
        if simple := sum(bool(simplest_note(self._table, i)) for i in range(len(self))):
            notes.append(f"{simple} series got the simplest model, without a search. `messages` says why.")
        return Summary(f"{name_of_build(build)}: separate fits", facts, [table], notes)

    def _run(self, verb: str, progress: bool, steps: int | None = None, **future: object) -> verbs.Result:
        batch = self._batch.with_future(bool(self._plan.continuous), **future)
        return verbs.run(verb, self._plan, batch, self._table, steps, progress)

    def filter(self, *, progress: bool = True) -> Filtered:
        """The filtered states, `.mean` (B, T, m). Rows past a series' end, and failed series, are NaN."""
        return cast(Filtered, self._run("filter", progress))

    def smooth(self, *, progress: bool = True) -> Smoothed:
        """The smoothed states, laid out as in `filter`."""
        return cast(Smoothed, self._run("smooth", progress))

    def forecast(
        self,
        steps: int | None = None,
        *,
        future_times: TimesLike | None = None,
        future_inputs: InputsLike | None = None,
        progress: bool = True,
    ) -> Forecast:
        """The next observations of each series, `.mean` (B, steps, p); `.to_frame()` is by series and step.

        `future_times` and `future_inputs` are shared, or each series' own, as `times` and `inputs` are. After
        `Panel.from_long`, each may also be a long table with the same column names.
        """
        future = {"future_times": future_times, "future_inputs": future_inputs}
        forecast = cast(Forecast, self._run("forecast", progress, steps, **future))
        return on_data_scale(forecast, transform_of(self._batch))

    def plot(self, *, axes: plots.AxesLike = None) -> "Figure":
        """A matplotlib figure with a histogram of each free entry's estimates, over the fits that converged."""
        free = [entry.label for entry in free_entries(self._plan.space)]
        if not (free and self.converged.any()):
            raise ValueError("`plot` needs a free parameter, and a fit that converged.")
        estimates = self._by_label(self.params)
        return plots.histograms({label: estimates[label][self.converged] for label in free}, axes)

    def residuals(self) -> np.ndarray:
        """Standardised one-step errors (B, T, p), as `Fit.residuals` has them."""
        return np.asarray(self.filter().residuals)

    def diagnostics(self, lags: int | None = None) -> "pd.DataFrame":
        """The residual tests of `Fit.diagnostics`, by series, column of `y` if there are several, and test."""
        import pandas as pd

        residuals, rows = self.residuals(), []
        for i in np.flatnonzero(~self.status.failed):
            for column, values in enumerate(residuals[i].T):
                enough = lags is None or np.isfinite(values).sum() > check_count(lags, "`lags`", 1)
                tests = residual_tests(values, lags) if enough else residual_tests(values[:0])
                rows += [(self.names[i], column, name, *verdict) for name, verdict in tests.items()]
        frame = pd.DataFrame(rows, columns=["series", "column", "test", "statistic", "p_value"])
        ids = series_index(frame.pop("series").tolist(), self._batch.levels)
        frame = frame.set_axis(ids).set_index(["column", "test"], append=True)
        return frame.droplevel("column") if residuals.shape[2] == 1 else frame
