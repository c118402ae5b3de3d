"""The last stage of training: the networks' epochs, and the cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.table import numbered
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.parser.annotation import Annotation, Inventory
from depngram_torch.models.parser.cross_validation import (
    PROBE_SHARES,
    Tally,
    probe_share_losses,
    tally,
)
from depngram_torch.models.parser.encoding import TokenBatch
from depngram_torch.models.parser.ensemble import Ensemble
from depngram_torch.models.parser.linear import LinearParser
from depngram_torch.models.parser.material import Material
from depngram_torch.models.parser.network import Biaffine, Network, Probe, embedded_keys
from depngram_torch.models.parser.self_training import (
    Epoch,
    Targets,
    given_targets,
    predicted_targets,
)
from depngram_torch.protocol.learner import Stage, StateDict, Step
from depngram_torch.runtime.threads import side_by_side

T = TypeVar("T")
B = TypeVar("B", bound=Biaffine)

RAW_WORDS_AN_EPOCH = 14_000  # at the least; more trees take more
GIVEN_BATCH, RAW_BATCH = 400, 640  # words
LINEAR_ALONE = 0.4  # the share of the epochs in which the LSTMs have no say in the targets
LINEAR_SHARE = 0.25  # of the ensemble's scores, where there is enough text for the networks
PROBE_WORDS, PROBE_PASSES = 50_000, (1, 30)  # a probe's start: so many given words, in such passes


class NetworkTraining(Stage):
    """An iteration is an epoch of every network: `model.networks`, and one for each fold."""

    def __init__(self, material: Material, linear: StateDict, epochs: int) -> None:
        self.material, self.epochs, self.device = material, epochs, material.runtime.device
        self.keys, words = embedded_keys(material.text), material.given_words
        self.size = material.settings.size or (
            64 if words < 10_000 else 96 if words < 60_000 else 128
        )
        self.splits = range(sum(name.endswith(".arc_weights") for name in linear))
        own = [select_prefix(str(split), linear) for split in self.splits]
        self.linear = [LinearParser.restore(material.inventory, tensors) for tensors in own]
        self.completed_heads = [tensors["completed_heads"].cpu() for tensors in own]
        settings = material.settings
        self.names = [
            [f"{split}.{member}" for member in range(1 if split else settings.networks)]
            for split in (self.splits if settings.folds else [0])
        ]
        self.passes = 2 if words < 60_000 else 1  # over the trees, in an epoch
        # With little text the networks learn little, and the linear models keep more of the say.
        text_words = material.text.corpus.words
        self.linear_share = float(np.interp(text_words, [2000, 15_000], [0.7, LINEAR_SHARE]))

    def start(self) -> StateDict:
        state: StateDict = {}
        for name in chain.from_iterable(self.names):
            network = self._new(name, partial(Network, self.keys, self.size))
            state |= add_prefix(f"weights.{name}", network.state_dict())
        if self.material.settings.encoder:
            state |= self._start_probes(state)
        return state

    def _new(self, name: str, kind: Callable[[Inventory], B]) -> B:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.set_state(self.material.generator(name).get_state())
            network = kind(self.material.inventory)
        return network.to(self.device, self.material.runtime.dtype)

    def _start_probes(self, state: StateDict) -> StateDict:
        """Each split's probe learns from the trees alone, and so can teach the LSTMs."""
        own, names = self.material, [f"{split}.probe" for split in self.splits]
        passes = int(np.clip(PROBE_WORDS // own.given_words, *PROBE_PASSES))
        untrained = partial(Probe, own.text.pretrained[2:])
        probes = [self._new(name, untrained) for name in names]
        epochs = [
            Epoch(probe, {}, targets * passes, 1, 1, own.generator(name))
            for name, probe, targets in zip(names, probes, self._given_targets, strict=True)
        ]
        list(side_by_side(Epoch.run, epochs, self.device))
        lstms = self._ensemble(state, 0).networks
        ensembles = [
            Ensemble(linear, lstms, 1.0, probe)
            for linear, probe in zip(self.linear, probes, strict=True)
        ]
        started = {"probe_share": self._fit_probe_share(ensembles)}
        for name, probe in zip(names, probes, strict=True):
            started |= add_prefix(f"weights.{name}", probe.state_dict())
        return started

    def _fit_probe_share(self, ensembles: list[Ensemble]) -> Tensor:
        """The likeliest on the held-out trees: small, in a language that the encoder never saw."""
        folds = self._on_held_out(probe_share_losses, ensembles)
        by_fold = [torch.stack(losses).sum(0) for losses in folds]
        best = int(torch.stack(by_fold).sum(0).amin(1).argmin()) if by_fold else 0
        return torch.tensor(PROBE_SHARES[best], dtype=torch.float64)

    def step(self, state: StateDict, iteration: int) -> Step:
        trained = range(len(self.names))
        ensembles = [self._ensemble(state, split) for split in trained]
        annotate = partial(self._predicted_targets, ensembles, iteration)
        epochs = {}
        for split, predicted in enumerate(side_by_side(annotate, trained, self.device)):
            targets = self._given_targets[split] * self.passes + predicted
            networks: dict[str, Biaffine] = dict(
                zip(self.names[split], ensembles[split].networks, strict=True)
            )
            if probe := ensembles[split].probe:
                networks[f"{split}.probe"] = probe
            for name, network in networks.items():
                moments = select_prefix(f"adam.{name}", state)
                generator = self.material.generator(f"{name} {iteration}")
                epochs[name] = Epoch(network, moments, targets, iteration, self.epochs, generator)
        state, losses = dict(state), []
        results = side_by_side(Epoch.run, list(epochs.values()), self.device)
        for (name, epoch), (loss, moments) in zip(epochs.items(), results, strict=True):
            state |= add_prefix(f"weights.{name}", epoch.network.state_dict())
            state |= add_prefix(f"adam.{name}", moments)
            losses.append(loss)

        is_last = iteration == self.epochs
        if self.material.settings.folds:
            if is_last and ensembles[0].probe:
                share = float(self._fit_probe_share(ensembles))
                ensembles = [replace(ensemble, probe_share=share) for ensemble in ensembles]
            total = self._test(ensembles, calibrate=is_last)
            temperature = total.temperature()
        else:  # the accuracy without the LSTMs is not the parser's, so only the temperature is kept
            folds = [
                replace(
                    ensembles[0], linear=linear, linear_share=1.0, probe=self._probe(state, split)
                )
                for split, linear in enumerate(self.linear if is_last else [])
            ]
            total, temperature = Tally.total([]), self._test(folds, calibrate=True).temperature()
        scalars = {f"cross_validated_{name}": share for name, share in total.accuracy().items()}
        result = ensembles[0].tensors() | numbered("tally", total)
        result["temperature"] = torch.tensor(temperature, dtype=torch.float64)
        return Step(state, result, scalars={"loss": losses[0]} | scalars)

    def _ensemble(self, state: StateDict, split: int) -> Ensemble:
        """With copies of the weights, which an epoch then changes."""
        networks = [
            Network.restore(self.keys, self.material.inventory, _copied_weights(state, name))
            for name in self.names[split]
        ]
        probe, share = self._probe(state, split), float(state.get("probe_share", 0.0))
        return Ensemble(self.linear[split], networks, self.linear_share, probe, share)

    def _probe(self, state: StateDict, split: int) -> Probe | None:
        weights = _copied_weights(state, f"{split}.probe")
        return Probe.restore(self.material.inventory, weights) if weights else None

    @cached_property
    def _given_targets(self) -> list[list[Targets]]:
        own = self.material
        words = min(max(own.given_words // 5, 60), GIVEN_BATCH * (2 if self.passes == 1 else 1))
        return [
            [
                given_targets(b, own.given, heads, own.inventory)
                for b in own.text.batches(rows, words)
            ]
            for rows, heads in zip(own.training_rows, self.completed_heads, strict=True)
        ]

    def _predicted_targets(
        self, ensembles: list[Ensemble], epoch: int, split: int
    ) -> list[Targets]:
        """For this epoch's part of the raw text. The parts go round if the text is short."""
        text, rows = self.material.text, self.material.raw_rows
        words = max(RAW_WORDS_AN_EPOCH, min(self.material.given_words, 30_000))
        count = round(words * len(rows) / max(int(text.corpus.lengths[rows].sum()), 1))
        rows = rows.roll(-(epoch - 1) * count)[:count]
        ensemble = ensembles[split]
        if epoch - 1 < LINEAR_ALONE * self.epochs - 0.5 or epoch == 1:
            ensemble = replace(ensemble, linear_share=1.0)
        penalty = self.material.settings.second_subject
        return [predicted_targets(b, ensemble, penalty) for b in text.batches(rows, RAW_BATCH)]

    def _test(self, ensembles: list[Ensemble], calibrate: bool) -> Tally:
        folds = self._on_held_out(partial(tally, calibrate=calibrate), ensembles)
        return Tally.total(list(map(Tally.total, folds)))

    def _on_held_out(
        self, measure: Callable[[Ensemble, TokenBatch, Annotation], T], ensembles: list[Ensemble]
    ) -> list[list[T]]:
        """For each fold, its ensemble's `measure` of each batch of its held-out trees."""
        own = self.material

        def of_fold(split: int) -> list[T]:
            batches = own.text.batches(own.held_out[split], 2000)
            return [measure(ensembles[split], batch, own.given) for batch in batches]

        return list(side_by_side(of_fold, range(1, len(ensembles)), self.device))


def _copied_weights(state: StateDict, name: str) -> StateDict:
    return {key: own.clone() for key, own in select_prefix(f"weights.{name}", state).items()}
