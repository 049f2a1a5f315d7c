"""Thermodynamics from pairs of populations that climbed one ladder of β."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ssmc_jax.core.errors import SimulationError
from ssmc_jax.core.pytrees import static
from ssmc_jax.statistics.intervals.estimate import Estimate, estimate_of
from ssmc_jax.statistics.intervals.weighted import WeightedSums, sums_from
from ssmc_jax.statistics.reducers.base import Intervals, Reducer
from ssmc_jax.statistics.reducers.tables import Rows, Tabulated, columns_of, row_of

OVERLAPS = {"overlap": 1, "overlap_squared": 2, "overlap_fourth": 4}
QUANTITIES = ("log_z", "free_energy", "energy", "heat_capacity", "entropy", *OVERLAPS)


class Readings(NamedTuple):
    """Of two populations. All but the overlaps have an axis for those, and then one for β."""

    log_gains: Any  # of Z, from the β before
    energies: Any
    variances: Any
    family_sizes: Any
    observables: dict[str, Any]
    overlaps: dict[str, Any]
    fault: Any


@dataclass(frozen=True, eq=False, repr=False)
class Thermodynamics(Tabulated):
    """Each `Estimate` has an entry for each of the `betas`. Its own `value` is the last log Z."""

    betas: np.ndarray
    log_z: Estimate
    free_energy: Estimate
    energy: Estimate
    heat_capacity: Estimate
    entropy: Estimate
    observables: dict[str, Estimate]
    rho_t: np.ndarray  # the size of a walker's family, as a mean over runs
    log_z_variance: np.ndarray  # of one run on one instance
    walkers: int
    runs: int
    overlap: Estimate | None = None
    overlap_squared: Estimate | None = None
    overlap_fourth: Estimate | None = None
    overlap_shares: Estimate | None = None  # at the last β, of q from -1 to 1 in steps of 2 / n

    def rows(self) -> Rows:
        """One for each β."""
        estimates = [(name, x) for name in QUANTITIES if (x := getattr(self, name)) is not None]
        estimates += self.observables.items()
        return Rows(
            row_of(
                [
                    ("beta", float(beta)),
                    *(x for name, all in estimates for x in columns_of(name, np.array(all)[:, k])),
                    ("rho_t", float(self.rho_t[k])),
                    ("log_z_variance", float(self.log_z_variance[k])),
                    ("runs", self.runs),
                ]
            )
            for k, beta in enumerate(self.betas)
        )


class LadderReducer(Reducer):
    """Runs on one instance are weighted by their Z. With `disorder` each pair has its own."""

    betas: tuple[float, ...] = static()
    hidden: int = static()  # rungs that only lead up to the first β that was asked for
    log_size: float = static()
    constant: float = static()  # that the runs left out of their energies
    walkers: int = static()
    disorder: bool = static()
    fewest_runs: ClassVar[int | None] = 32

    def observe(self, result: Readings) -> Any:
        return result._replace(fault=None)

    def start(self, shapes: Readings) -> Any:
        empty, ladder = WeightedSums.empty, (len(self.betas),)
        plain = ("log_z", "energy", "variance", "entropy", "rho_t", "scatter")
        return {
            "centre": np.zeros(ladder),
            "moments": empty(ladder, 2),
            "plain": {name: empty(ladder) for name in plain},
            "observables": {name: empty(x.shape[1:]) for name, x in shapes.observables.items()},
            "overlaps": {name: empty(x.shape) for name, x in shapes.overlaps.items()},
        }

    def add(self, state: Any, runs: int, block: Readings) -> Any:
        logs = np.cumsum(block.log_gains, axis=2, dtype=np.float64)
        energies, variances = (x.astype(np.float64) for x in (block.energies, block.variances))
        for name, values in (*block.observables.items(), *block.overlaps.items()):
            if not np.isfinite(values).all():
                raise SimulationError(f"NaN or infinite value of {name!r}")
        centre, moments = state["centre"] if runs else energies[0, 0], state["moments"]
        plain = {"rho_t": block.family_sizes.mean(axis=1)}
        observed: dict[str, Any]
        if self.disorder:
            plain |= _without_bias(logs, energies, variances, np.array(self.betas))
            observed = {name: (0, _corrected(logs, x)) for name, x in block.observables.items()}
            both = np.zeros(logs[:, 0].shape)
        else:
            plain["log_z"], both = _singly(logs), logs.sum(axis=1)
            squares = variances + (energies - centre) ** 2
            moments = moments.after(*map(_singly, (logs, energies - centre, squares)))
            observed = {k: (_singly(logs), _singly(x)) for k, x in block.observables.items()}
        overlaps = {
            k: (both if k in OVERLAPS else both[:, -1], x) for k, x in block.overlaps.items()
        }

        def added(group: str, new: dict[str, Any]) -> dict[str, WeightedSums]:
            return {
                k: sums.after(*new[k]) if k in new else sums for k, sums in state[group].items()
            }

        return {
            "centre": centre,
            "moments": moments,
            "plain": added("plain", {name: (0, values) for name, values in plain.items()}),
            "observables": added("observables", observed),
            "overlaps": added("overlaps", overlaps),
        }

    def finish(self, state: Any, runs: int, intervals: Intervals) -> Thermodynamics:
        betas, plain = np.array(self.betas), {k: sums_from(x) for k, x in state["plain"].items()}
        if self.disorder:
            log_z, energy, variance, entropy = (
                intervals.weighted(plain[name])
                for name in ("log_z", "energy", "variance", "entropy")
            )
            scatter = plain["scatter"].means[0]
        else:
            log_z, energy, variance, entropy = self._pooled(state, 2 * runs, intervals)
            scatter = plain["log_z"].variance(2 * runs, 0, 1)
        log_z = np.array(log_z) + self.log_size - betas * self.constant
        with np.errstate(divide="ignore", invalid="ignore"):
            free_energy = -log_z[[0, 2, 1]] / betas
            heat_capacity = np.where(betas > 0, betas**2 * np.maximum(variance, 0), 0)

        def shown(estimate: Any) -> Estimate:
            return estimate_of(*(part[self.hidden :] for part in estimate))

        overlaps = {name: intervals.weighted(sums_from(x)) for name, x in state["overlaps"].items()}
        value, low, high = log_z[:, -1].tolist()
        return Thermodynamics(
            value,
            low,
            high,
            betas[self.hidden :],
            log_z=shown(log_z),
            free_energy=shown(free_energy),
            energy=shown(np.array(energy) + self.constant),
            heat_capacity=shown(heat_capacity),
            entropy=shown(np.array(entropy) + self.log_size),
            observables={
                name: shown(intervals.weighted(sums_from(x)))
                for name, x in state["observables"].items()
            },
            rho_t=plain["rho_t"].means[0, self.hidden :],
            log_z_variance=scatter[self.hidden :],
            walkers=self.walkers,
            runs=runs if self.disorder else 2 * runs,
            **{name: shown(x) if name in OVERLAPS else x for name, x in overlaps.items()},
        )

    def _pooled(self, state: Any, runs: int, intervals: Intervals) -> list[Estimate]:
        """log Z, the energy, its variance and the entropy."""
        sums, betas = sums_from(state["moments"]), np.array(self.betas)
        log_z, (above, square) = sums.log_mean_weight(runs), sums.means
        energy = state["centre"] + above
        values = log_z, energy, square - above**2, log_z + betas * energy
        slopes: Any = (1, 0, 0), (0, 1, 0), (0, -2 * above, 1), (1, betas, 0)
        return [
            intervals.mean(value, sums.variance(runs, *by), sums.effective_runs)
            for value, by in zip(values, slopes, strict=True)
        ]


def _singly(pairs: np.ndarray) -> np.ndarray:
    return pairs.reshape(-1, *pairs.shape[2:])


def _corrected(logs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The jackknife of a pair: it removes one population's bias, to order 1 / walkers."""
    tilt = np.tanh((logs[:, 0] - logs[:, 1]) / 2)
    tilt = tilt.reshape(tilt.shape + (1,) * (values.ndim - 3))
    return values.mean(axis=1) + tilt * (values[:, 0] - values[:, 1])


def _without_bias(
    logs: np.ndarray, energies: np.ndarray, variances: np.ndarray, betas: np.ndarray
) -> dict[str, np.ndarray]:
    """Each instance's own thermodynamics."""
    pooled, energy = np.logaddexp(logs[:, 0], logs[:, 1]) - np.log(2), _corrected(logs, energies)
    log_z = 2 * pooled - logs.mean(axis=1)
    return {
        "log_z": log_z,
        "energy": energy,
        "variance": _corrected(logs, variances) + energies.var(axis=1, ddof=1),
        "entropy": log_z + betas * energy,
        "scatter": logs.var(axis=1, ddof=1),
    }
