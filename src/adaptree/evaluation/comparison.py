"""Several models on the same rows, in one pass."""

from collections.abc import Mapping
from typing import Any

from adaptree.evaluation.chunks import Chunk
from adaptree.evaluation.models import warm_up
from adaptree.evaluation.runner import Runner


class Comparison:
    """A model that cannot take the data drops out, with its reason, and the others go on."""

    def __init__(self, models: Mapping[str, Any]) -> None:
        self._runners = {name: Runner(model) for name, model in models.items()}
        self.failures: dict[str, str] = {}

    def run(self, chunk: Chunk) -> None:
        for name, runner in list(self._runners.items()):
            try:
                if not runner.seconds:
                    warm_up(runner.model)
                for _ in runner.run(chunk):
                    pass
            except ValueError as error:
                del self._runners[name]
                self.failures[name] = str(error)
                if not self._runners:
                    raise

    def ranking(self) -> dict[str, Runner]:
        """The least mean squared error first."""
        return dict(sorted(self._runners.items(), key=lambda item: item[1].scores.of().mse or 0))
