"""Terms own their columns, and keep them through saving."""

import json
import zipfile
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest

from vbill_dask.data.formulas.serial import design_from_json, design_to_json
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import open_session

ROW = np.arange(60)
FRAME = pd.DataFrame({"y": np.sin(ROW), "x": np.cos(ROW), "a": list("pqr") * 20, "b": list("uv") * 30})


def design_of(formula):
    with open_session(None) as session:
        return Request.of(formula, FRAME, {}, None, None).prepare(session, ResponseKind()).arranged()[0]


def saved(design):
    return design_from_json(json.loads(json.dumps(design_to_json(design))), {}, False)


@pytest.mark.parametrize("right", ["a * b + bs(x, df=4)", "a:b", "0 + a + a:x"])
def test_each_term_owns_the_columns_that_formulaic_gives_it(right):
    spec = formulaic.model_matrix(right, FRAME).model_spec
    expected = {
        "Intercept" if term == "1" else str(term): [spec.column_names[j] for j in columns]
        for term, columns in spec.term_indices.items()
    }
    design = design_of(f"y ~ {right}")
    assert design.term_columns == saved(design).term_columns == expected


def test_the_terms_of_a_version_1_file_get_labels():
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "fit-1.vbill") as file:
        facts = json.loads(file.read(next(name for name in file.namelist() if name.endswith(".json"))))
    design = design_from_json(facts["model"]["design"], {}, False)
    assert design.terms == facts["names"][:-2]
    assert design.term_columns["poly(n, 2)"] == ["poly(n, 2)[1]", "poly(n, 2)[2]"]
    assert (design.group, design.effect_terms) == ("g", ["Intercept"])
