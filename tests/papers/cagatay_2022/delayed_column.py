from plantloop.models.plants import rd_column


class DelayedColumn(rd_column.ReactiveDistillationColumn):
    """The column, with its inputs acting one sample late."""

    def reset(self, batch):
        super().reset(batch)
        self._waiting = {signal.tag: signal.initial for signal in self.signals}

    def apply(self, inputs):
        self._newest = dict(inputs)

    def advance(self, seconds):
        super().apply(self._waiting)
        super().advance(seconds)
        self._waiting = self._newest
