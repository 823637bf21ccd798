"""How much of lateness is the aircraft, the carrier and the destination? Run it as `python -m examples.aircraft`."""

import vbill_dask as vb

from .flights import FORMULA, load_flights

GROUPS = "(1 | plane) + (1 | carrier) + (1 | destination)"


def main():
    flights = load_flights()
    fit = vb.fit(f"{FORMULA} + {GROUPS}", flights, family="bernoulli", seed=0)
    effects = fit.group_effects(group="plane")
    print(f"{fit}\n\nThe five latest aircraft, in log odds:\n{effects.nlargest(5, 'mean')}")
    print(f"\nThe carriers:\n{fit.group_effects(group='carrier').sort_values('mean')}")
    return fit, effects


if __name__ == "__main__":
    main()
