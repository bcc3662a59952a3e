"""What a run does once for each kind of arguments and shape of record: trace, review, and choose a size."""

from collections.abc import Hashable

from pergrad._privacy.rules import Rule
from pergrad._run import parts, processes, records, review, sizing
from pergrad._run.ledger import Settings
from pergrad._run.step import Adder, Given, Programs


class Preparations:
    """`sizes` has the size of a part for each shape. It never changes, and depends on no record's values.

    `fixed_types` has a record's shapes and types, once one is read, if the kind of data allows no others.
    """

    def __init__(self, programs: Programs, data: records.Records, part_size: int | None) -> None:
        self._programs, self._records, self._part_size = programs, data, part_size
        self._adders: dict[Hashable, Adder] = {}
        self.fixed_types: str | None = None
        self.sizes: dict[Hashable, int] = {}

    def __call__(
        self, given: Given, rule: Rule, settings: Settings, shape: Hashable, number: int
    ) -> tuple[Adder, int]:
        """The program and the size for a part of records like the one with that number."""
        if (given.kind, shape) in self._adders:
            return self._adders[given.kind, shape], self.sizes[shape]
        programs, shards = self._programs, parts.row_shards(self._programs.sharding)
        with processes.comparing(not self.sizes) as facts:
            record = self._records.peek(number)
            try:
                adder = programs.adder(given, rule, record, shards)
            except Exception as error:
                error.add_note(f"PrivateRun: the loss was given record {number}, {records.types_of(record)}.")
                raise
            facts["loss"] = [x.primitive.name for x in adder.program.walk()]
        review.warn_of_public_rows(
            adder.program, adder.leaves, len(self._records), given.shared.arrays, {number: record}
        )
        if shape not in self.sizes:
            samples = sizing.Samples(settings.batch_size, settings.records, self._records.may_vary)
            self.sizes[shape] = self._part_size or processes.least(
                sizing.best_size(adder.cost, samples, shards, settings.steps, adder.sizes)
            )
            self.fixed_types = None if self._records.may_vary else records.types_of(record)
        adder.sizes.add(self.sizes[shape])
        self._adders[given.kind, shape] = adder
        return adder, self.sizes[shape]
