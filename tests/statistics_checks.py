"""Statistical checks at one false-alarm rate, that of five standard deviations."""

import numpy as np
from scipy import stats

FALSE_ALARM = 2 * stats.norm.sf(5)
_FEWEST = 100


def fits(counts, law):
    """Pearson's test of counts against probabilities. Rare outcomes are pooled."""
    counts, law = np.ravel(counts).astype(float), np.ravel(law).astype(float)
    assert counts.sum() >= _FEWEST, "too few samples to tell anything"
    assert abs(law.sum() - 1) < 1e-6
    expected = law * counts.sum()
    common = expected >= 10
    rare_seen, rare_mean = counts[~common].sum(), expected[~common].sum()
    if stats.poisson.sf(rare_seen - 1, rare_mean + 1e-12) < FALSE_ALARM:
        return False
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    return stats.chi2.sf(statistic, max(1, common.sum() - common.all())) > FALSE_ALARM


def same_law(first, second):
    """Whether two samples agree, in up to twelve bins of similar weight and on their atoms."""
    first, second = (np.ravel(sample).astype(float).round(9) for sample in (first, second))
    assert min(len(first), len(second)) >= _FEWEST, "too few samples to tell anything"
    both = np.concatenate([first, second])
    edges = np.unique(np.quantile(both, np.linspace(0, 1, 13), method="nearest"))
    bins = [np.searchsorted(edges, s) + np.searchsorted(edges, s, "right") for s in (first, second)]
    table = np.array([np.bincount(b, minlength=2 * len(edges) + 1) for b in bins])
    table = table[:, table.any(axis=0)]
    return table.shape[1] == 1 or stats.chi2_contingency(table).pvalue > FALSE_ALARM


def rate_at_most(failures, rate):
    """Whether these failures could come from that rate."""
    failures = np.ravel(failures)
    assert len(failures) >= _FEWEST, "too few samples to tell anything"
    return stats.binom.sf(failures.sum() - 1, len(failures), rate) > FALSE_ALARM


def has_variance(sample, variance):
    """For a sample that is close to normal."""
    sample = np.ravel(sample)
    assert len(sample) >= _FEWEST, "too few samples to tell anything"
    low, high = stats.chi2.ppf([FALSE_ALARM / 2, 1 - FALSE_ALARM / 2], len(sample) - 1)
    return low <= ((sample - sample.mean()) ** 2).sum() / variance <= high
