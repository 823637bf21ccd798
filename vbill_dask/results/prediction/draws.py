"""Rows' linear predictors at draws from the posterior. Every prediction goes this way, but for `gaussian`'s shortcut.

Arrays are (rows, draws). All rows see the same draws of c, and a level's rows the same draws of its noise.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import lower_roots
from ...core.errors import InputError
from ...core.layout import MEAN, Layout
from ...core.units import TINY, Array, Matrix, Units
from ...data.factors import KEY
from ...families.base import Family
from ...families.links import Log
from ...likelihood.predictors import linear_predictors
from ..groups.correlated import affordable_draws, noise_draws
from ..rows.conditioning import LEVEL, PRESENT, Conditioning, Given

# Drawing for each of a million levels would take far longer than reading their rows. So a level's normals are a signed
# sum of four rows of a table, one from each quarter, which its key picks. Two levels then share a row, and have a
# correlation of 1/4, in 1 pair of 250, and a sum over levels has its variance to about 2%.
_PICKS, _ROWS_EACH = 4, 1024
_MAX_CELLS = 16_000_000  # of the table, which has fewer rows if the draws are very many
_MIN_EFFECTIVE_SHARE = 0.1  # of the draws, by Kish's formula. Below it, a mean over them is in error by 7% or more.

# The rows in which noise is drawn, and not averaged over. A dict picks some of those that share it, for each factor.
Drawn = Literal["none", "shared", "all"] | dict[str, Array]


def other_predictors(family: Family, layout: Layout, units: Units, points: Array) -> list[Array]:
    """Return the predictors after the first, as (points, rows), or (points, 1) for an intercept alone."""
    others = linear_predictors(Layout(layout.blocks[1:]), units, points[:, layout.mean.stop :])
    if (precision := units.get("precision")) is not None:
        if not (precision > 0).all():
            raise InputError("`precision` must be above 0.")
        others[0] = others[0] + family.precision_power * np.log(precision)
    return others


@lru_cache(maxsize=2)
def _table(draws: int, seed: int | None) -> Array:
    """Return a table of standard normals, as (rows, draws).

    With no seed, each row has exactly the mean 0 and the variance 1.
    """
    rows = _PICKS * int(np.clip(_MAX_CELLS // (_PICKS * draws), _ROWS_EACH // 16, _ROWS_EACH))
    table = np.random.default_rng(seed or 0).standard_normal((rows, draws), np.float32)
    return table if seed is not None else (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1, keepdims=True)


def central_others(
    family: Family, conditioning: Conditioning, units: Units, center: Array, priors: dict[str, Array]
) -> tuple[list[Array], dict[int, Given]]:
    """Return `Draws.others` at one value of the parameters, with effects at their means; and `Conditioning.further`."""
    others = [each.T for each in other_predictors(family, conditioning.joint.posterior.layout, units, center[None])]
    sds, further = [np.zeros((1, 1))] * len(others), conditioning.further(units)
    for k, given in further.items():
        others[k], sds[k] = others[k] + given.mean[:, None], np.sqrt(given.variance + given.spread(priors))[:, None]
    return others + sds * any(map(np.any, sds)), further


class Noise(NamedTuple):
    """What one factor adds to some rows beside `Given.X`: a known level's noise, or an unknown one's effects.

    At a draw where the effects have the prior covariance Σ, its variance is `variance` + z̃'(Σ − E[Σ])z̃. For an unknown
    level z̃ is z. For a known one it is E[Σ]⁻¹Vz, since the more rows a level has, the less its noise V owes to Σ.
    """

    factor: str
    keys: Array
    shared: Array  # whether the row has an id of a factor that counts, and so shares its noise with the level's rows
    loadings: Array  # on the level's standard normals: (rows, q)
    joint: tuple[Array, Array] | None  # places and weights in the factor's own table, where its levels are tied
    variance: Array
    products: Array  # z̃z̃', flat: (rows, q²)


@dataclass(frozen=True, eq=False)
class Draws:
    family: Family
    conditioning: Conditioning
    parameters: Array  # (draws, parameters)
    deviations: Array  # of c from its mean: (c, draws)
    seed: int | None = None  # of the noise. It is None for draws that are chosen to represent the posterior.

    @staticmethod
    def representative(family: Family, conditioning: Conditioning, together: bool = True) -> "Draws":
        """Return fixed draws. They may be fewer if the noises of very many correlated levels are needed `together`."""
        correlated = sum(each.means.size for each in conditioning.known.values() if together and each.correlated)
        draws = conditioning.joint.representative()[: affordable_draws(correlated)]
        deviations = np.ascontiguousarray((draws - draws.mean(axis=0)).T)
        return Draws(family, conditioning, draws[:, conditioning.joint.parameters], deviations)

    @staticmethod
    def random(family: Family, conditioning: Conditioning, count: Array | int, seed: int | None) -> "Draws":
        """Return so many random draws or, of a posterior that is held as draws, those in these positions."""
        joint, rng = conditioning.joint, np.random.default_rng(seed)
        draws = joint.at(count) if isinstance(count, np.ndarray) else joint.random(count, rng)
        deviations = np.ascontiguousarray((draws - joint.mean).T)
        return Draws(family, conditioning, draws[:, joint.parameters], deviations, int(rng.integers(2**62)))

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def layout(self) -> Layout:
        return self.conditioning.joint.posterior.layout

    def eta(self, given: Given) -> Array:
        """Return the first predictor, without noise or unknown effects."""
        eta = given.X @ self.deviations[: given.X.shape[1]]
        eta += given.mean[:, None]
        return eta

    def noisy(self, units: Units, given: Given, drawn: Drawn) -> tuple[Array, Array]:
        """Return a predictor with the noise and the unknown effects that are `drawn`, and the sd of the rest."""
        noises = self.noises(units, given)
        if drawn == "all" and "row" in units.columns:  # a row with no id is a level of its own
            present = (units.columns.get(PRESENT + each.factor, False) for each in noises)
            noises = [
                each._replace(keys=np.where(own, each.keys, ~units["row"]))
                for each, own in zip(noises, present, strict=True)
            ]
        if isinstance(drawn, str):
            rows = [(each.shared & (drawn == "shared")) | (drawn == "all") for each in noises]
        else:
            rows = [each.shared & drawn.get(each.factor, False) for each in noises]
        return self.with_noise(self.eta(given), noises, rows)

    def others(self, units: Units, drawn: Drawn = "none") -> list[Array]:
        """Return the further predictors: (rows, draws), or (1, draws) for an intercept alone.

        If they have effects that are neither known nor `drawn`, their sds follow, as `over_noise` takes them.
        """
        others = [each.T for each in other_predictors(self.family, self.layout, units, self.parameters)]
        sds = [np.zeros((1, 1))] * len(others)
        for k, given in self.conditioning.further(units).items():
            effects, sds[k] = self.noisy(units, given, drawn)
            others[k] = others[k] + effects
        return others + sds * any(map(np.any, sds))

    @cached_property
    def priors(self) -> dict[str, tuple[Array, Array]]:
        """For each factor, E[Σ], and Σ − E[Σ] at the draws as (q², draws)."""
        joint, priors = self.conditioning.joint, {}
        for name in joint.structure.factor_names:
            own = joint.priors(name, self.parameters)
            mean = own.mean(axis=0) if self.seed is None else joint.prior(name)
            priors[name] = mean, (own - mean).reshape(len(own), -1).T
        return priors

    def spread(self, given: Given) -> Array:
        """Return the sd of the unknown effects: (rows, draws), or (rows, 1) if there are none."""
        variance = np.zeros((len(given.mean), 1))
        for name, Z in given.unknown.items():
            mean, changes = self.priors[name]
            variance = variance + _products(Z) @ (changes + mean.reshape(-1, 1))
        return np.sqrt(np.maximum(variance, 0))

    def unbounded_mean(self, units: Units) -> str | None:
        """Return a warning if these rows' mean over an unknown effect rests on a few draws.

        Under a log link that mean has the factor exp(z'Σz / 2), whose own mean is infinite if an sd has a long tail.
        Each effect is tried at its largest z².
        """
        structure = self.conditioning.joint.structure
        for name in structure.factor_names if self.family.link is Log or self.family.timed else ():
            unknown = units[LEVEL + name] < 0 if LEVEL + name in units.columns else slice(None)
            terms = {k: structure.terms[k] for k in structure.term_positions(name)}
            effects = [(k, j, term) for k, term in terms.items() for j in range(len(term.variances.effects))]
            for (k, j, term), changes in zip(effects, self.priors[name][1][:: len(effects) + 1], strict=True):
                if term.predictor != MEAN or not len(z := units[f"term{k}"][unknown, j]):
                    continue
                factors = np.exp(np.max(z**2) * (changes - changes.max()) / 2)
                if factors.sum() ** 2 < _MIN_EFFECTIVE_SHARE * len(factors) * (factors @ factors):
                    sd = f"sd({term.variances.label(term.variances.effects[j])})"
                    return (
                        f"The levels of {name!r} are too few to rule out a very large sd, so the mean for an unknown "
                        "level rests on a few extreme draws. `lower` and `upper` hold, but `mean` and `sd` do not. A "
                        f"prior such as {{{sd!r}: HalfNormal(0.5)}} would bound it."
                    )
        return None

    def noises(self, units: Units, given: Given) -> list[Noise]:
        noises = []
        for name, part in given.parts.items():
            prior, columns, joint = self.priors[name][0], part.unknown, None
            loadings = columns @ lower_roots(prior[None])[0]
            variance = np.einsum("ni,ni->n", loadings, loadings) + part.variance
            if not variance.any():
                continue
            effects, levels = (
                self.conditioning.known.get(name),
                np.maximum(0 if part.levels is None else part.levels, 0),
            )
            if effects is not None and effects.correlated:
                joint = levels[:, None] * effects.size + np.arange(effects.size), part.Z - columns
            elif effects is not None and part.variance.any():
                own = np.einsum("ni,nij->nj", part.Z - columns, roots := effects.roots[levels])
                pooled = np.einsum("nij,nj->ni", roots, own) @ np.linalg.pinv(prior, hermitian=True)
                excess = np.einsum("ni,ni->n", pooled @ prior, pooled) / (part.variance + TINY)  # as a table can have
                loadings, columns = loadings + own, columns + pooled / np.sqrt(np.maximum(excess, 1))[:, None]
                if effects.balance is not None:  # the sums of normals that are taken out
                    balance = np.einsum("ni,nir->nr", own, effects.balance[levels])
                    joint = np.broadcast_to(np.arange(balance.shape[1]), balance.shape), -balance
            keys = units.columns.get(KEY + name, np.zeros(units.rows, np.int64))
            shared = units[PRESENT + name] if part.levels is not None else np.zeros(units.rows, bool)
            noises.append(Noise(name, keys, shared, loadings, joint, variance, _products(columns)))
        return noises

    def variances(self, noise: Noise) -> Array:
        """Return the noise's variance at each draw."""
        return np.maximum(noise.variance[:, None] + noise.products @ self.priors[noise.factor][1], 0)

    def _picks(self, factor: str, keys: Array, loadings: Array, rows: int) -> tuple[Array, Array]:
        """Return loadings on these levels' normals as weights on a table with so many rows, after their places."""
        first = self.conditioning.joint.structure.factor_names.index(factor) << 16
        salted = pd.util.hash_array(keys)[:, None] + np.arange(first, first + loadings.shape[1], dtype=np.uint64)
        bits = pd.util.hash_array(salted.ravel()).view(np.uint16).reshape(len(keys), -1, _PICKS)
        places = (bits >> 1) % (rows // _PICKS) + np.arange(0, rows, rows // _PICKS, dtype=np.int32)
        weights = (0.5 - (bits & 1)) * loadings[..., None] * (2 / np.sqrt(_PICKS))
        return places.reshape(len(keys), -1), weights.reshape(len(keys), -1)

    @cached_property
    def _tables(self) -> dict[str, Array]:
        """For each factor whose levels are tied, the table followed by its correlated noises or its balanced sums."""
        table, tables = _table(len(self), self.seed), {}
        for name, effects in self.conditioning.known.items():
            if effects.correlated:
                rng = np.random.default_rng(
                    [self.seed or 0, self.conditioning.joint.structure.factor_names.index(name), 1]
                )
                tables[name] = np.vstack(
                    [table, noise_draws(effects, self.parameters, self.deviations, rng, self.seed is None)]
                )
            elif effects.balance is not None:
                picks = (
                    self._picks(name, effects.keys, each, len(table)) for each in np.moveaxis(effects.balance, 2, 0)
                )
                sums = np.array([np.bincount(places.ravel(), own.ravel(), len(table)) for places, own in picks])
                tables[name] = np.vstack([table, sums @ table], dtype=np.float32)
        return tables

    def normals(self, noise: Noise, drawn: Array) -> tuple[Matrix, Array]:
        """Return two matrices whose product is the noise at E[Σ] in the `drawn` rows, and 0 in the others."""
        table = _table(len(self), self.seed)
        places, weights = self._picks(noise.factor, noise.keys, noise.loadings * drawn[:, None], len(table))
        if noise.joint is not None:
            places = np.hstack([places, len(table) + noise.joint[0]])
            weights = np.hstack([weights, noise.joint[1] * drawn[:, None]])
            table = self._tables[noise.factor]
        entries = weights.ravel().astype(np.float32), places.ravel(), np.arange(len(places) + 1) * places.shape[1]
        return sparse.csr_array(entries, (len(places), len(table))), table

    def with_noise(self, eta: Array, noises: list[Noise], drawn: list[Array]) -> tuple[Array, Array]:
        """Return the predictor with each noise added in its `drawn` rows, and the sd of the rest."""
        left = np.zeros((len(eta), 1))
        for noise, rows in zip(noises, drawn, strict=True):
            variances = self.variances(noise)
            left = left if rows.all() else left + variances * ~rows[:, None]
            if rows.any():
                columns, table = self.normals(noise, rows)
                eta = eta + columns @ table * np.sqrt(variances / (noise.variance[:, None] + TINY))
        return eta, np.sqrt(left)


def _products(Z: Array) -> Array:
    return (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1)
