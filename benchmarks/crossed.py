"""Users crossed with items: a race with GPBoost, the error against a long Gibbs run, and growth with the data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import vbill_dask as vb

from .measure import Race, Timing, error, isolated, peak_megabytes, timed

FORMULA, FACTORS = "y ~ x + (1 | user) + (1 | item)", ("user", "item")
PRIOR_SD = {"Intercept": 5.0, "x": 5.0, "log_var(Intercept|user)": 2.5, "log_var(Intercept|item)": 2.5}
FILE_ROWS, ITERATIONS, WARM_UP = 500_000, 5000, 300


def _stored(folder, rows, users, items):
    """A folder of Parquet files. The levels' sizes are lognormal, so that a few are hundreds of times the median."""
    path = Path(folder) / f"crossed-{rows}-{users}-{items}"
    if not path.exists():
        rng, partial = np.random.default_rng(0), path.with_suffix(".partial")
        partial.mkdir(exist_ok=True)
        shares = [special.softmax(rng.normal(size=count)) for count in (users, items)]
        effects = rng.normal(0, 1.0, users), rng.normal(0, 0.7, items)
        for first in range(0, rows, FILE_ROWS):
            x = rng.normal(size=min(FILE_ROWS, rows - first))
            user, item = (rng.choice(len(each), len(x), p=each) for each in shares)
            y = rng.random(len(x)) < special.expit(-0.5 + 0.5 * x + effects[0][user] + effects[1][item])
            pd.DataFrame({"y": y, "x": x, "user": user, "item": item}).to_parquet(partial / f"{first:09}.parquet")
        partial.rename(path)
    return path


def gibbs(frame, iterations, rng):
    """Draws by Metropolis within Gibbs, with none of the package's code.

    A factor's levels are independent given the rest, so all move at once, by proposals about a Gaussian
    that the warm-up finds. The intercept moves against each factor's mean, and each variance moves both with its
    effects held and with them scaled (Yu and Meng's interweaving), since either alone mixes slowly.
    """
    sign, x = 1 - 2 * frame.y.to_numpy(float), frame.x.to_numpy()
    codes = [pd.factorize(frame[name])[0] for name in FACTORS]
    effects, theta, sds = [np.zeros(each.max() + 1) for each in codes], np.zeros(4), np.array([*PRIOR_SD.values()])
    eta, draws = np.zeros(len(x)), np.empty((iterations, 4))

    def log_likelihood(eta):
        return -np.log1p(np.exp(sign * eta))

    def metropolis(change, j, step):
        """Move every row's predictor by `change`, and parameter j by `step`, or not."""
        nonlocal eta, current
        proposed = log_likelihood(eta + change)
        prior = (theta[j] ** 2 - (theta[j] + step) ** 2) / sds[j] ** 2 / 2
        if taken := np.log(rng.random()) < proposed.sum() - current.sum() + prior:
            eta, current, theta[j] = eta + change, proposed, theta[j] + step
        return taken

    current, centers, precisions = log_likelihood(eta), [0 * each for each in effects], [None, None]
    for iteration in range(iterations):
        for f, (code, u) in enumerate(zip(codes, effects, strict=True)):
            prior = np.exp(-theta[2 + f])
            if iteration < WARM_UP:  # a running mean of each effect's Newton target, with the intercept
                p = special.expit(eta)
                precisions[f] = prior + np.bincount(code, p * (1 - p))
                target = u + theta[0] + (np.bincount(code, (1 - sign) / 2 - p) - prior * u) / precisions[f]
                centers[f] += (target - centers[f]) * max(1 / (iteration + 1), 0.05)
            center, precision = centers[f] - theta[0], precisions[f]
            kept = rng.choice([0.0, 0.0, 0.0, 0.9])  # the short steps free a level that is far out in its tail
            new = center + kept * (u - center) + rng.normal(size=len(u)) * np.sqrt((1 - kept**2) / precision)
            proposed = log_likelihood(eta + (new - u)[code])
            ratio = np.bincount(code, proposed - current) + prior * (u**2 - new**2) / 2
            taken = np.log(rng.random(len(u))) < ratio + precision * ((new - center) ** 2 - (u - center) ** 2) / 2
            eta, current = eta + (taken * (new - u))[code], np.where(taken[code], proposed, current)
            u[taken] = new[taken]

            total = len(u) * prior + sds[0] ** -2
            shift = rng.normal((prior * u.sum() - theta[0] / sds[0] ** 2) / total, total**-0.5)
            theta[0], u[:] = theta[0] + shift, u - shift
            if iteration < WARM_UP // 10:  # the effects must first spread out
                continue
            drawn = np.log(u @ u / rng.chisquare(len(u)))
            if np.log(rng.random()) < (theta[2 + f] ** 2 - drawn**2) / sds[2 + f] ** 2 / 2:
                theta[2 + f] = drawn
            step = rng.normal(0, 10 / np.sqrt(len(x)))
            if metropolis(np.expm1(step / 2) * u[code], 2 + f, step):
                u *= np.exp(step / 2)
        step = rng.normal(0, 5 / np.sqrt(len(x)))
        metropolis(step * x, 1, step)
        draws[iteration] = theta
    return draws[WARM_UP:]


def _reference(path):
    """Means, sds, and the worst Monte Carlo error of a mean in sds, by batch means. The draws are kept."""
    kept = path.with_suffix(".gibbs.npy")
    if not kept.exists():
        np.save(kept, gibbs(pd.read_parquet(path), ITERATIONS, np.random.default_rng(0)))
    draws = np.load(kept)
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(draws, 20)])
    sd = draws.std(axis=0)
    return draws.mean(axis=0), sd, float(np.max(batches.std(axis=0, ddof=1) / sd) / np.sqrt(len(batches)))


def _fit(data):
    prior = {name: vb.Normal(0, sd) for name, sd in PRIOR_SD.items()}
    return vb.fit(FORMULA, data, family="bernoulli", prior=prior, seed=0)


def _gpboost(path):
    from gpboost import GPModel

    frame = pd.read_parquet(path)

    def run():
        model = GPModel(group_data=frame[list(FACTORS)].to_numpy(), likelihood="bernoulli_logit")
        model.fit(y=frame.y.to_numpy(float), X=np.column_stack([np.ones(len(frame)), frame.x]))
        return np.append(np.ravel(model.get_coef())[:2], np.log(np.ravel(model.get_cov_pars())[:2]))

    return timed(run)


def against_gibbs(folder):
    path, work = _stored(folder, 300_000, 30_000, 3_000), "300,000 rows, 30,000 users × 3,000 items"
    *exact, noise = _reference(path)
    frame = pd.read_parquet(path)
    _fit(frame)
    (seconds, fit), (their_seconds, theirs) = timed(_fit, frame), isolated(_gpboost, path)
    sds = f"sds within {np.max(np.abs(fit.sd.to_numpy() / exact[1] - 1)):.0%}"
    return [
        Race(work, Timing(seconds, error(fit.mean, exact)), "gpboost", Timing(their_seconds, error(theirs, exact))),
        (
            f"{work}, against Gibbs",
            f"means within {error(fit.mean, exact):.2f} sd, {sds}; its own error {noise:.2f} sd",
        ),
    ]


def against_gpboost(folder):
    """There is no exact answer here, so our error is the fit's own estimate, and gpboost's is from our means."""
    path = _stored(folder, 1_000_000, 100_000, 10_000)
    frame = pd.read_parquet(path)
    times, fits = zip(*(timed(_fit, frame) for _ in range(3)), strict=True)
    (seconds, theirs), fit = isolated(_gpboost, path), fits[0]
    ours = Timing(float(np.median(times)), fit.diagnostics.error_budget["total"])
    other = Timing(seconds, error(theirs, (fit.mean.to_numpy(), fit.sd.to_numpy())))
    return [Race("A million rows, 100,000 users × 10,000 items", ours, "gpboost", other)]


def _alone(path):
    seconds, fit = timed(_fit, path)
    return Timing(seconds, fit.diagnostics.error_budget["total"]), peak_megabytes()


def _from_files(folder, rows, users, items):
    timing, peak = isolated(_alone, isolated(_stored, folder, rows, users, items))
    outcome = f"{timing}, or {timing.seconds / rows * 1e6:.1f} s a million rows; {peak:.0f} MB"
    return f"{rows // 1_000_000} million rows from files, {users:,} users × {items:,} items", outcome


def growth(folder):
    return [_from_files(folder, rows, 160_000, 60_000) for rows in (5_000_000, 25_000_000)]


def many_levels(folder):
    return [_from_files(folder, 20_000_000, 2_000_000, 200_000)]


JOBS = {
    "crossed-gibbs": against_gibbs,
    "crossed": against_gpboost,
    "crossed-rows": growth,
    "crossed-levels": many_levels,
}
