"""Response surface methodology: maximising a log density from its values alone.

A quadratic c + g'z - z'A z / 2 is fitted by least squares to values around the current point (`surface`), and a
Newton step A⁻¹ g moves to its maximum. This is for a method that has no usable gradient, and no particle filter
for IF2 to run on.

Box and Wilson (1951), On the experimental attainment of optimum conditions, Journal of the Royal Statistical
    Society B 13. doi:10.1111/j.2517-6161.1951.tb00067.x
"""

from typing import ClassVar

import numpy as np

from jaxssm._inference.optimizers.base import AbstractOptimizer
from jaxssm._inference.optimizers.coordinate_climb import climb
from jaxssm._inference.optimizers.job import Job, Outcome, status_name
from jaxssm._inference.optimizers.surface import narrow_surface, newton_ascent
from jaxssm._inference.optimizers.trials import SEARCH, Trials

_NOTE = "Fitted by regression on the likelihood's values, without gradients."
_LAST_STEPS = 6  # the most Newton steps on narrow designs


class ResponseSurface(AbstractOptimizer):
    """Coordinate ascent gets near the maximum. Newton steps on wide designs, and then on narrow ones, locate it."""

    judges_convergence: ClassVar[bool] = True

    def search(self, job: Job) -> Outcome:
        trials, x = Trials(job.target, SEARCH, with_gradient=False, bar=job.bar), job.start.astype(float)
        ended = lambda x, status: Outcome(x, status, steps=trials.count, note=_NOTE)
        if not any(trials(x)[0].finite for _ in range(3)):
            return ended(x, "bad_start")
        logarithmic, noisy = job.target.space.logarithmic(), job.target.method.is_random
        budget = job.max_steps or 20 * job.budget
        value = lambda x: trials(x)[0].value if trials.count < budget else -np.inf  # which ends the climb
        x, scales = climb(value, x, logarithmic, noisy)
        x, surface, code = newton_ascent(trials, x, np.diag(scales), budget)
        if surface is None:
            return ended(x, status_name(code))
        for _ in range(_LAST_STEPS):
            if trials.count >= budget:
                return ended(x, "max_steps")
            if (surface := narrow_surface(trials, x, surface.rescaled(logarithmic))) is None:
                return ended(x, "stalled")
            x = x + surface.newton_step(surface.gradient)
            if surface.gain < (0.1 if noisy else 1e-3):
                return ended(x, "ok")
        return ended(x, "unsettled")
