"""Any network as a method, by Guney's two stages: a global model on the pool, then one per subject."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax

from ssvep_jax.data.preprocessing import window_offsets
from ssvep_jax.data.trials import REST, Description
from ssvep_jax.data.windows import Windows
from ssvep_jax.methods.architecture import build_network, check_stage
from ssvep_jax.methods.base import Config, Curve, FitJob, Fitted, State, Workspace
from ssvep_jax.methods.batching import in_batches
from ssvep_jax.methods.features import compute_features
from ssvep_jax.methods.stages import Planner
from ssvep_jax.moved import moved_attributes
from ssvep_jax.training import Examples, Member, Recipe, train_population
from ssvep_jax.training.population import seconds_to_train

_TITLES = {"training": "Stage one (global)", "fine_tuning": "Stage two (per subject)"}


class TwoStageMethod:
    """Trains a `Network` by gradient descent, and scores with it."""

    scale_invariant = False

    def __init__(self, config: Config, description: Description, window_shape: tuple[int, ...]) -> None:
        self.config, self.description = config, description
        self.network = build_network(config, description, window_shape)

    @property
    def phase_locked(self) -> bool:
        if self.network.takes_templates:
            return True
        if self.config["features"] in ("magnitude_spectrum_db", "log_power_spectrum"):
            return False
        # A network runs free only if its training windows started all round each flicker's cycle.
        starts = np.array(window_offsets(self.config, self.description)) / self.description.rate
        cycles = np.outer([f for f in self.description.frequencies if f != REST], starts)
        return bool(np.abs(np.exp(2j * np.pi * cycles).mean(axis=1)).max() > 0.5)

    def features(self, eeg: np.ndarray) -> np.ndarray:
        return compute_features(self.config["features"], eeg, self.description.rate)

    def score(self, state: State, eeg: np.ndarray) -> np.ndarray:
        """Class probabilities."""
        return softmax(self.apply(state, eeg), axis=1)

    def apply(self, state: State, eeg: np.ndarray, method: str | None = None) -> np.ndarray:
        """The logits of windows, or the result of another of the model's methods."""
        return in_batches(functools.partial(self.network.evaluate, state, method=method), self.features(eeg))

    def fit(self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace) -> Iterator[Fitted]:
        examples, plans, planner = self._plan(windows, jobs, workspace)
        for stage, title in _TITLES.items():
            served = collections.defaultdict(list)  # many jobs share one global model
            for index, plan in enumerate(plans):
                if stage in plan:
                    served[plan[stage]].append(index)
            for trained in train_population(
                self.network,
                _recipe(self.config[stage]),
                examples,
                list(served),
                workspace.checkpoints,
                workspace.resources,
                title,
                workspace.monitor,
            ):
                kind = "global" if stage == "training" else "subject"
                curve = Curve(kind, trained.member.name, trained.losses, trained.accuracies)
                for index in served[trained.member]:
                    state = planner.for_subject(trained.variables, jobs[index])
                    checkpoint = trained.member.identity if state is trained.variables else ""
                    yield Fitted(index, state, stage == list(plans[index])[-1], curve, checkpoint)

    def seconds_to_fit(
        self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace, counted: set[str]
    ) -> float:
        """An estimate for the models that are neither trained nor in `counted`, to which it adds them."""
        examples, plans, _ = self._plan(windows, jobs, workspace)
        seconds = 0.0
        for stage in _TITLES:
            members = [
                # A global model that is yet to be trained is no start, and any weights take the same time.
                dataclasses.replace(member, initial_variables=next(iter(plans[0].values())).initial_variables)
                for member in dict.fromkeys(plan[stage] for plan in plans if stage in plan)
                if member.identity not in counted and not workspace.checkpoints.is_trained(member.identity)
            ]
            counted.update(member.identity for member in members)
            recipe = _recipe(self.config[stage])
            seconds += seconds_to_train(self.network, recipe, examples, members, workspace.resources)
        return seconds

    def _plan(
        self, windows: Windows, jobs: Sequence[FitJob], workspace: Workspace
    ) -> tuple[Examples, list[dict[str, Member]], Planner]:
        examples = Examples(self.features(windows.eeg), windows.label.astype(np.int32))
        planner = Planner(self.network, windows, examples.x, workspace)
        plans = [planner.plan(job) for job in jobs]
        for stage in _TITLES:
            if any(stage in plan for plan in plans):
                check_stage(self.network, stage, _recipe(self.config[stage]), examples, self.description)
        return examples, plans, planner


def _recipe(settings: Config) -> Recipe:
    return Recipe(
        **{field.name: settings[field.name] for field in dataclasses.fields(Recipe) if field.name in settings}
    )


__getattr__ = moved_attributes(__name__)
