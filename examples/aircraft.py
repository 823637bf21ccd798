"""Are some aircraft late more often than their carrier? Run it as `python -m examples.aircraft`."""

import vbill_dask as vb

from .flights import FORMULA, load_flights


def main():
    flights = load_flights()
    fit = vb.fit(f"{FORMULA} + carrier + (1 | plane)", flights, family="bernoulli", seed=0)
    effects = fit.group_effects(flights)
    print(f"{fit}\n\nThe five latest aircraft, in log odds:\n{effects.nlargest(5, 'mean')}")
    return fit, effects


if __name__ == "__main__":
    main()
