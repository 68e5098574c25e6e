"""What "near" means in one job, and how often the method errs. This imports no kernel.

A *MinHash* is the least value that a hash function takes on a record's n-grams. Two records agree
on it with a chance that is their Jaccard index. A *band* is a hash of several MinHashes, so records
that are near most likely share one of their bands, and others seldom do.

Each record is checked against the first record of each of its bands, and goes if one passes.
"""

import dataclasses
import math

from freqbeam.algorithms.keys.rules import KeyRules

# Fixed, since another seed may keep other records.
DEFAULT_SEED = 0
DEFAULT_TOKENS = "words"
DEFAULT_NGRAMS = 5
SKETCH_CELLS = 512
# The chances of error are stated for a pair that is this far from the threshold.
MARGIN = 0.05

# For a pair at the threshold: the least chance to share one given band, and the most to share none.
_BAND_CHANCE = 0.25
_NO_BAND_CHANCE = 0.002
_MOST_HASHES_PER_BAND = 32
_LEAST_BANDS = 8


@dataclasses.dataclass(frozen=True)
class Nearness:
    """When two records are near.

    Attributes:
      threshold: the least Jaccard index of their sets of n-grams.
      tokens, ngrams: how a key is cut into n-grams, as in KeyRules.
    """

    threshold: float
    tokens: str = DEFAULT_TOKENS
    ngrams: int = DEFAULT_NGRAMS

    @property
    def hashes_per_band(self) -> int:
        """As many as leave a band a fair chance, since longer bands bring fewer candidates."""
        lengths = range(1, _MOST_HASHES_PER_BAND + 1)
        return max(length for length in lengths if self.threshold**length >= _BAND_CHANCE)

    @property
    def bands(self) -> int:
        bands = _LEAST_BANDS
        while self._chance_of_no_band(self.threshold, bands) > _NO_BAND_CHANCE:
            bands += 1
        return bands

    @property
    def miss_index(self) -> float:
        return round(min(1.0, self.threshold + MARGIN), 9)

    @property
    def false_match_index(self) -> float:
        return round(self.threshold - MARGIN, 9)

    def chance_of_miss(self, index: float) -> float:
        """About the chance that a lone pair with this Jaccard index is not found.

        In a crowd it is greater, since a third record may be first in the bands that they share.
        """
        no_band = self._chance_of_no_band(index, self.bands)
        return no_band + (1 - no_band) * _normal_tail(self._deviations(index))

    def chance_of_false_match(self, index: float) -> float:
        """About the chance that a pair with this Jaccard index passes, once it is checked."""
        return _normal_tail(-self._deviations(index))

    def describe(self) -> str:
        """What is compared, such as "5-grams of words"."""
        return KeyRules(tokens=self.tokens, ngrams=self.ngrams).describe()

    def _chance_of_no_band(self, index: float, bands: int) -> float:
        return (1 - index**self.hashes_per_band) ** bands

    def _deviations(self, index: float) -> float:
        """By how many standard errors a sketch may overstate a pair's difference and still pass.

        The estimate is close to a chi-squared variable, whose cube root is close to normal.
        """
        if index == 1:
            return math.inf  # equal sets have equal sketches
        allowed = _difference(self.threshold) / _difference(index)
        variance = 2 / (9 * SKETCH_CELLS)
        return (allowed ** (1 / 3) - 1 + variance) / math.sqrt(variance)


def _difference(index: float) -> float:
    """The n-grams that only one record of a pair has, as a share of the sizes of both."""
    return (1 - index) / (1 + index)


def _normal_tail(deviations: float) -> float:
    return math.erfc(deviations / math.sqrt(2)) / 2
