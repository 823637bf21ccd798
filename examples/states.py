"""The borders between the states of the US, and a place for each on a map of tiles."""

import pandas as pd

# Each border is listed once. Two states that meet only at a corner are not neighbours.
_BORDERS = """
    AL: FL GA MS TN;  AR: LA MO MS OK TN TX;  AZ: CA NM NV UT;  CA: NV OR;  CO: KS NE NM OK UT WY;  CT: MA NY RI;
    DC: MD VA;  DE: MD NJ PA;  FL: GA;  GA: NC SC TN;  IA: IL MN MO NE SD WI;  ID: MT NV OR UT WA WY;
    IL: IN KY MO WI;  IN: KY MI OH;  KS: MO NE OK;  KY: MO OH TN VA WV;  LA: MS TX;  MA: NH NY RI VT;
    MD: PA VA WV;  ME: NH;  MI: OH WI;  MN: ND SD WI;  MO: NE OK TN;  MS: TN;  MT: ND SD WY;  NC: SC TN VA;
    ND: SD;  NE: SD WY;  NH: VT;  NJ: NY PA;  NM: OK TX;  NV: OR UT;  NY: PA VT;  OH: PA WV;  OK: TX;  OR: WA;
    PA: WV;  SD: WY;  TN: VA;  UT: WY;  VA: WV;  AK: AK;  HI: HI
"""
_TILES = """
    AK .. .. .. .. .. .. .. .. .. ME
    .. .. .. .. .. WI .. .. .. VT NH
    WA ID MT ND MN IL MI .. NY MA ..
    OR NV WY SD IA IN OH PA NJ CT RI
    CA UT CO NE MO KY WV VA MD DE ..
    .. AZ NM KS AR TN NC SC DC .. ..
    .. .. .. OK LA MS AL GA .. .. ..
    HI .. .. TX .. .. .. .. FL .. ..
"""
# In the alphabetical order of the states' full names.
CODES = [
    *("AL", "AK", "AZ", "AR", "CA", "CO", "CT", "DE", "DC", "FL", "GA", "HI", "ID", "IL", "IN", "IA", "KS", "KY"),
    *("LA", "ME", "MD", "MA", "MI", "MN", "MS", "MO", "MT", "NE", "NV", "NH", "NJ", "NM", "NY", "NC", "ND", "OH"),
    *("OK", "OR", "PA", "RI", "SC", "SD", "TN", "TX", "UT", "VT", "VA", "WA", "WV", "WI", "WY"),
]


def borders():
    """Return a table of pairs of neighbours, in which an island is paired with itself."""
    lists = (each.split(":") for each in _BORDERS.split(";"))
    return pd.DataFrame([(one.strip(), other) for one, others in lists for other in others.split()])


def draw_tiles(values, label):
    """Return a figure with a coloured tile for each of the values, which are indexed by the states' codes."""
    from matplotlib import pyplot

    grid = pd.DataFrame(line.split() for line in _TILES.strip().splitlines())
    figure, axes = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    image = axes.imshow(grid.map(lambda code: values.get(code, float("nan"))), cmap="YlOrRd", vmin=0)
    for (row, column), code in grid.stack().items():
        if code in values:
            shade = "white" if values[code] > 0.6 * values.max() else "black"
            axes.text(column, row, f"{code}\n{values[code]:.0f}", ha="center", va="center", fontsize=8, color=shade)
    axes.axis("off")
    figure.colorbar(image, label=label, shrink=0.7)
    return figure
