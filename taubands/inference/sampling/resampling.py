"""The row weights of each replicate of the refitting bootstrap."""

from collections.abc import Callable

import numpy as np

from taubands.compute.kernels import Floats
from taubands.errors import InputError
from taubands.inference.sampling.units import Sampling
from taubands.spec import InferenceOptions

_MOST_REDRAWS = 100


def replicate_stream(seed: int, replicate: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(replicate,))))


class Resampler:
    """Draws row weights. A refit's deviation times `shrink` has the variance of the estimate."""

    def __init__(self, sampling: Sampling, scheme: str, subsample_size: int | None, seed: int = 0) -> None:
        self._sampling = sampling
        self._seed = seed
        self.keeps_every_row = scheme == "exponential"
        self.size = population = round(float(sampling.counts.sum()))
        if scheme == "subsample":
            self.size = subsample_size or max(population // 2, 1)
            if self.size > population:
                units = "clusters" if sampling.clustered else "observations"
                message = f"`subsample_size` is {self.size:,}, but there are only {population:,} {units}."
                raise InputError(message, "invalid_field", "/inference/subsample_size")
            sampling.check_subsample(self.size)
        self.shrink = float(np.sqrt(self.size / population)) * sampling.resample_scale

    @classmethod
    def of(cls, sampling: Sampling, options: InferenceOptions) -> "Resampler":
        return cls(sampling, options.scheme or "empirical", options.subsample_size, options.seed)

    def weights(self, replicate: int, usable: Callable[[Floats], bool]) -> tuple[Floats, int]:
        """The first usable row weights from (seed, replicate) alone, and the number passed over."""
        stream = replicate_stream(self._seed, replicate)
        for redraws in range(_MOST_REDRAWS):
            weights = self.draw(stream)
            if self.keeps_every_row or usable(weights):
                return weights, redraws
        raise InputError(
            f"{_MOST_REDRAWS} resamples in a row left out every row that identifies some term, such as a "
            "rare factor level. Use the `exponential` scheme, which keeps every row.",
            "resamples_lose_rank",
            "/inference/scheme",
        )

    def draw(self, stream: np.random.Generator) -> Floats:
        sampling = self._sampling
        if self.keeps_every_row:
            return sampling.row_weights(sampling.exponential_weights(stream))
        return sampling.row_weights(sampling.counted_weights(stream, self.size))
