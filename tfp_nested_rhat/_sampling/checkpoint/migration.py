"""Opening a checkpoint of any version. One in older coordinates is carried over through the model's own space."""

import warnings

import numpy as np

from tfp_nested_rhat._base.nests import Nest, map_structure
from tfp_nested_rhat._models.tfp.reach import NUM_DRAWS
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.checkpoint import schema as mapping
from tfp_nested_rhat._sampling.checkpoint import version_1, version_2
from tfp_nested_rhat._sampling.checkpoint.formats import FORMAT_VERSION, Saved
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.density.fingerprint import Origin
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.drawing import Drawing, confirm_fixed_warmup
from tfp_nested_rhat._sampling.drivers.custom import CustomKernel
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Finished, Run

# Enough for the default kernel to fit its metric to chains that are already draws.
_STEPS_TO_RETUNE = 20


class Stored:
    def __init__(self, saved: Saved, setup: Setup) -> None:
        self._saved, self._setup, self.version = saved, setup, saved.header["format_version"]
        if self.version == 1:
            layout, self._origins = version_1.layout(saved), list(version_1.origins(saved))
        else:
            layout, self._origins = (run := self._as_saved(setup.target)).layout, [run.origin]
        self._old = new = setup.target
        self.difference = self._difference(layout)
        """What shows that it is of another model or kernel, if anything does."""
        if self.difference and self.version < FORMAT_VERSION:
            self._old = Target(new.model.as_of_version(self.version), new.state_like, new.first_size, new.first_size)
            self.difference = self._difference(layout)

    def start_points(self) -> np.ndarray:
        return self._carry(self._origins[0].points)

    def to_run(self, origin: Origin) -> Run:
        """With the `origin` of a fresh run, unless its own still holds."""
        run, setup = self._as_saved(self._old), self._setup
        if self._old is setup.target:
            return run._replace(origin=origin) if self.version == 1 else run
        if isinstance(run.phase, Drawing) and run.phase.anchor:
            run = confirm_fixed_warmup(setup, run, run.phase.anchor)._replace(phase=Drawing(run.phase.num_wanted))
        has_draws = isinstance(run.phase, Drawing | Finished)
        chains = run.chains.take(run.settings.branching(len(run.chains.position)))
        ensemble = self._placed(run.ensemble, chains)
        run = run._replace(origin=origin, ensemble=ensemble, survey=None)
        later, is_custom = ensemble, isinstance(setup.kernel, CustomKernel)
        if has_draws and not is_custom:
            later = setup.kernel.advance(ensemble._replace(num_steps=0), _STEPS_TO_RETUNE, adapt=True)
        if self._was_wrong(chains.position, later.chains.position):
            warnings.warn(
                "The checkpoint is from a release whose transform or density of this model gave wrong draws, as for a "
                "Wishart or an LKJ prior. The run warms up again from them. The old checkpoint is left in place.",
                stacklevel=4,
            )
        elif has_draws:
            return run._replace(ensemble=ensemble._replace(tuning=later.tuning))
        return schedule.again(setup, run.with_new_budget().noting(unsettled=not is_custom))

    def _as_saved(self, target: Target) -> Run:
        if self.version == 1:
            return version_1.to_run(self._saved, self._origins[0], self._setup, target)
        return version_2.to_run(self._saved, self._setup) if self.version == 2 else mapping.to_run(self._saved)

    def _difference(self, layout: dict[str, str]) -> str | None:
        evaluate = self._setup.kernel.meter() if self._old is self._setup.target else Meter(self._old)
        return next(filter(None, (self._setup.difference(layout, x, evaluate) for x in self._origins)), None)

    def _state(self, target: Target, position: np.ndarray) -> Nest:
        # A copy, since a bijector answers from its cache for the very arrays that it made.
        xp = target.engine.xp
        return map_structure(lambda x: xp.asarray(np.array(x)), target.constrain(xp.asarray(position)))

    def _carry(self, position: np.ndarray) -> np.ndarray:
        new = self._setup.target
        return position if self._old is new else np.asarray(new.unconstrain(self._state(self._old, position)))

    def _placed(self, ensemble: Ensemble, chains: Chains) -> Ensemble:
        """In today's coordinates. A chain that they cannot place, such as one on an edge, joins the one before it."""
        kernel, position = self._setup.kernel, self._carry(chains.position)
        log_prob, gradient = kernel.meter()(position)
        usable = np.isfinite(log_prob) & np.isfinite(position).all(axis=1)
        index = np.maximum.accumulate(np.where(usable, np.arange(len(usable)), usable.argmax()))
        fresh = kernel.start(Chains(position, log_prob, gradient, *chains[3:]).take(index), ensemble.seed)
        tuning = kernel.moved(ensemble.tuning, fresh.tuning) if isinstance(kernel, CustomKernel) else fresh.tuning
        return ensemble._replace(chains=fresh.chains, tuning=tuning)

    def _was_wrong(self, old_position: np.ndarray, new_position: np.ndarray) -> bool:
        old, new = self._old, self._setup.target
        rows = np.linspace(0, len(old_position) - 1, NUM_DRAWS).astype(int)
        states = (
            map_structure(np.array, self._state(x, y[rows])) for x, y in [(old, old_position), (new, new_position)]
        )
        return new.model.was_wrong(old.model, *states)
