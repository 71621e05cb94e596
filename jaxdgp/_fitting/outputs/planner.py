"""Fits a table of several outputs, by members that each describe some of them.

Up to a few dozen outputs, each gets a brief fit of its own. More are sorted into groups that share
a model, or are made from a few basis functions. Held-out errors decide between those two, and
which outputs are better served by one thorough fit, which may be deep.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxdgp._data import basis
from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.outputs import grouping
from jaxdgp._fitting.selection import calibration, contest, out_of_sample
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# Fits one model. The number tells it from the others, and is the same whenever the call is.
FitMember = Callable[[Runs, Options, int], Blend]

_MOST_MEMBERS = 32
# Each output in a group costs time in every prediction, so with more than this there is a basis.
_MOST_GROUPED = 1024
# A basis has enough functions once what it leaves out adds no more than this share to the errors.
_ENOUGH = 0.02
# It predicts faster than groups do, and its paths are smooth, so it may err this much more.
_BASIS_ALLOWANCE = 0.05
_FUNCTIONS_AT_ONCE = 4
# Outputs whose errors are large in the same runs, by this correlation, share abrupt features.
_ALIKE = 0.3


def are_needed(runs: Runs, options: Options) -> bool:
    """Whether the table gets members. Where the user has chosen the model, the outputs share it."""
    outputs = len(runs.outputs)
    shares = not options.leaves_a_choice and outputs <= _MOST_GROUPED
    return outputs > 1 and not (shares and runs.fit_one_model)


class Planner:
    """The members of one table."""

    def __init__(
        self, runs: Runs, options: Options, fit: FitMember, devices: Devices, progress: Progress
    ) -> None:
        self.runs = runs.with_log_inputs() if options.adapts else runs
        self.options = options
        self.fit = fit
        self.devices = devices
        self.progress = progress
        self.numbers = itertools.count()
        self.varying = np.flatnonzero(~runs.outputs.constant & ~runs.outputs.is_chance)
        self.chances = np.flatnonzero(~runs.outputs.constant & runs.outputs.is_chance)
        self.usual = options
        if options.leaves_a_choice and options.effort != "thorough":
            share = 1 / np.clip(len(self.varying), 1, _MOST_MEMBERS).item()
            self.usual = replace(options, brief=options.brief or share < 1 / 2, share=share)

    def result(self) -> Fit:
        groups = self._groups()
        outputs = self.runs.outputs
        is_plain = not (self.runs.low_fidelity or len(self.chances) or outputs.is_log.any())
        if groups is None and not is_plain:
            raise ValueError(
                f"These {len(self.varying):,} outputs need basis functions, which cannot learn "
                f"from lower, or take log, labels or True and False. Give at most "
                f"{_MOST_GROUPED:,} outputs, or at most {_MOST_MEMBERS} if they have known noise "
                "or scattered gaps."
            )
        if groups is None:
            return self._on_a_basis(self._bases())
        groups += list(self.chances[:, None])
        direct = self._selected(
            groups, self._members(map(self.runs.of_outputs, groups), self.usual)
        )
        if not (self.options.leaves_a_choice and len(self.varying)):
            return direct
        # Basis functions add up in the user's units, and would swamp a logarithm's small end.
        is_plain &= (direct.outputs.poles != 0).all()
        may_have_a_basis = len(self.varying) > _MOST_MEMBERS and is_plain
        if may_have_a_basis and (smaller := self._as_good_a_basis(direct)):
            return smaller
        may_gain = self.usual.brief != self.options.brief and not self.options.candidates
        return self._with_a_thorough_fit(direct) if may_gain else direct

    # Outputs as they are.

    def _groups(self) -> list[np.ndarray] | None:
        """The outputs of each member, or None if that would take too many."""
        runs, varying = self.runs, self.varying
        if not 0 < len(varying) <= _MOST_GROUPED:
            return None if len(varying) else []
        if runs.needs_a_model_each or (
            self.options.leaves_a_choice and len(varying) <= _MOST_MEMBERS
        ):
            return list(varying[:, None]) if len(varying) <= _MOST_MEMBERS else None
        # The outputs of one member must be missing in the same runs.
        gaps, pattern = np.unique(np.isnan(runs.y[:, varying]), axis=1, return_inverse=True)
        if gaps.shape[1] > _MOST_MEMBERS:
            return None
        # Groups cost more than single outputs, so their number falls to half as they grow.
        groups, total = [], max(2 * _MOST_MEMBERS - len(varying), _MOST_MEMBERS // 2)
        for k, missing in enumerate(gaps.T):
            own = varying[pattern.ravel() == k]
            count = round(total * len(own) / len(varying)) if self.options.leaves_a_choice else 1
            cube, y = runs.inputs.encode(runs.x[~missing]), runs.y[np.ix_(~missing, own)]
            groups += [own[each] for each in grouping.equal_groups(cube, y, max(count, 1))]
        return groups

    def _members(self, each_runs: Sequence[Runs] | map, options: Options) -> list[Blend]:
        """Brief fits run side by side."""
        jobs = [(runs, options, next(self.numbers)) for runs in each_runs]
        done = itertools.count(1)

        def one(job: tuple[Runs, Options, int]) -> Blend:
            member = self.fit(*job)
            self.progress.show("models", next(done), len(jobs))
            return member

        self.progress.show("models", 0, len(jobs))
        return self.devices.map(one, jobs) if options.brief else [one(job) for job in jobs]

    def _selected(
        self, groups: list[np.ndarray], members: list[Blend], owner: np.ndarray | None = None
    ) -> Fit:
        """``owner`` has the number of the member that predicts each output."""
        owner = self._owners(groups) if owner is None else owner
        kept = np.unique(owner[~self.runs.outputs.constant])
        groups, members = [groups[k] for k in kept], [members[k] for k in kept]
        columns = np.concatenate(groups).astype(np.int32)
        member_of = np.repeat(kept, [len(group) for group in groups])
        components = np.flatnonzero(member_of == owner[columns])
        outputs = self.runs.outputs
        source = np.full(len(outputs), -1, np.int32)
        source[columns[components]] = components
        selection = Selection(source, np.where(outputs.constant, outputs.low, 0), columns)
        return Fit(runs=self.runs, options=self.options, blends=tuple(members), basis=selection)

    def _owners(self, groups: list[np.ndarray]) -> np.ndarray:
        """An output belongs to a group in which it is not the last, if there is one."""
        owner = np.zeros(len(self.runs.outputs), int)
        for places in (slice(-1, None), slice(-1)):
            for k, group in enumerate(groups):
                owner[group[places]] = k
        return owner

    def _with_a_thorough_fit(self, direct: Fit) -> Fit:
        """Fits the most abrupt output again with those like it, and keeps that where it wins."""
        assert isinstance(direct.basis, Selection)
        members = list(direct.blends)
        groups = [direct.basis.columns[span] for span in direct.spans]
        owner = self._owners(groups)
        # It serves only so many outputs, and has their share of the budget.
        options = replace(self.options, share=min(1, _MOST_MEMBERS / len(self.varying)))
        owners = np.unique(owner[self.varying])
        hopeful = [k for k in owners if contest.may_be_bettered(members[k].lead, options)]
        if not len(waiting := self.varying[np.isin(owner[self.varying], hopeful)]):
            return direct

        found = out_of_sample.of_table(direct, self.devices)
        group = self._like_the_most_abrupt(waiting, np.abs(np.nan_to_num(found.surprise)))
        (member,) = self._members([self.runs.of_outputs(group)], options)
        better = out_of_sample.of_blend(member, self.devices).crps < found.crps[group]
        owner[group[better]] = len(members)
        return self._selected([*groups, group], [*members, member], owner)

    def _like_the_most_abrupt(self, outputs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """``sizes`` has those of the out-of-sample errors, in standard deviations."""
        sizes = sizes[:, outputs]
        lead = np.argmax(np.mean(sizes**4, axis=0) / np.mean(sizes**2, axis=0) ** 2)
        if self.runs.needs_a_model_each:
            return outputs[[lead]]
        centered = sizes - sizes.mean(axis=0)
        centered /= np.maximum(np.linalg.norm(centered, axis=0), np.finfo(float).tiny)
        gaps = np.isnan(self.runs.y[:, outputs])
        likeness = centered[:, lead] @ centered * (gaps == gaps[:, [lead]]).all(axis=0)
        likeness[lead] = 1
        best = np.argsort(-likeness, kind="stable")[:_MOST_MEMBERS]
        return outputs[best[likeness[best] > _ALIKE]]

    # Outputs from basis functions.

    def _bases(self) -> list[Basis]:
        runs = self.runs
        most = int(np.clip(len(runs.x) // 2, 1, _MOST_MEMBERS))
        return basis.principal(runs.y, runs.noise, runs.outputs.high - runs.outputs.low, most)

    def _as_good_a_basis(self, direct: Fit) -> Fit | None:
        errors = out_of_sample.of_table(direct, self.devices)
        bases = self._bases()[: _MOST_MEMBERS // 2]
        if self._added_share(bases[-1], errors.rmse**2) > _BASIS_ALLOWANCE:
            return None
        other = self._on_a_basis(bases)
        ratios = (
            out_of_sample.of_table(other, self.devices).crps[self.varying]
            / errors.crps[self.varying]
        )
        return other if np.mean(np.log(ratios)) < _BASIS_ALLOWANCE else None

    def _added_share(self, candidate: Basis, squared_errors: np.ndarray) -> float:
        """How much what a basis leaves out adds to these errors, as a mean of logarithms."""
        errors = np.maximum(squared_errors[self.varying], np.finfo(float).tiny)
        return float(np.mean(np.log1p(candidate.left_out[self.varying] / errors)) / 2)

    def _on_a_basis(self, bases: list[Basis]) -> Fit:
        """Fits components, strongest first, until the rest are lost in the errors of those."""
        runs, members = self.runs, []
        while True:
            current = bases[min(len(members) + _FUNCTIONS_AT_ONCE, len(bases)) - 1]
            count = len(current.functions)
            if np.isnan(runs.y).any():  # With gaps, a run's weights change with the functions.
                current, count = bases[-1], len(bases)
            each_runs = runs.of_components(current, range(len(members), count))
            members += self._members(each_runs, self.usual)
            squares = np.array(
                [out_of_sample.of_blend(each, self.devices).rmse[0] ** 2 for each in members]
            )
            if (
                count == len(bases)
                or self._added_share(current, current.covariance(squares)) < _ENOUGH
            ):
                fit = Fit(runs=runs, options=self.options, blends=tuple(members), basis=current)
                return calibrated(fit, self.devices)


def calibrated(fit: Fit, devices: Devices) -> Fit:
    """Widens the intervals of outputs in which the errors of a basis's components add up."""
    if not (fit.options.calibrates and isinstance(fit.basis, Basis)):
        return fit
    plain = replace(fit, basis=replace(fit.basis, inflation=np.ones(len(fit.outputs))))
    factor = calibration.variance_factor(out_of_sample.of_table(plain, devices).surprise ** 2)
    return replace(fit, basis=replace(fit.basis, inflation=np.fmax(factor, 1)))
