"""The part of a sharded table that some sentences read, such as a rank's share of the dev set."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from depngram_torch.chart.planned.projective import Projective
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.interpolated import Interpolation
from depngram_torch.counts.keys import with_missing
from depngram_torch.counts.sharded import ShardedTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors, ngram_factors
from depngram_torch.em.indexing import bare_table, grow, indexed, make_batches
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.ranks import Ranks


class Excerpt:
    """An unsharded `table` of the N-grams in `rows` of `corpus`. All ranks must construct one."""

    def __init__(
        self,
        source: ShardedTable,
        corpus: Corpus,
        rows: Tensor,
        grammar: Callable[[int], Projective],
        runtime: Runtime,
    ) -> None:
        self.source, self.grammar = source, grammar
        self.runtime = replace(runtime, ranks=Ranks())
        self.batches = make_batches(corpus, rows, grammar, runtime.device)
        self.table = bare_table(source.own.base // 2, runtime.device)
        grow(self.table, source.own.depth, self.batches, self.factors, self.runtime)
        self.events, self.contexts = source.numbers(self.table)

    def factors(self, batch: IndexedBatch) -> Factors:
        return ngram_factors(self.grammar(batch.length), self.runtime.device)

    def indexed_batches(self) -> list[IndexedBatch]:
        return indexed(lambda b: self.factors(b).look_up(self.table, b), self.batches, self.runtime)

    def values(self, sharded: Interpolation, absent: float, depth: int = 0) -> Interpolation:
        """Fetch this table's entries of `sharded`, whose lists start at `depth`.

        A context that is not in the table gets the back-off weight `absent`.
        """
        events = zip(sharded.own, self.events[depth:], strict=False)
        contexts = zip(sharded.backoff, self.contexts[depth:], strict=False)
        return Interpolation(
            [with_missing(self.source.take(*pair), 0) for pair in events],
            [with_missing(self.source.take(*pair), absent) for pair in contexts],
        )
