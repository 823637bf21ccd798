import pickle

import dask
import numpy as np
import pytest

import vbill_dask as vb
from vbill_dask.engine import session
from vbill_dask.engine.blocks import POSITION, Blocks, Recipe, call
from vbill_dask.engine.trees import tree

KEYS = "read", "merge", "steps"


def bracketed(*texts):
    return f"({' '.join(texts)})"


def numbered(count):
    return Blocks(Recipe(range(count), ((str,),))).map("{}@{}".format, POSITION)


def computed(blocks):
    return list(dask.get(blocks.graph, [node.key for node in blocks.nodes]))


@pytest.mark.parametrize("count", [3, 9, 65, 200, 1234])
@pytest.mark.parametrize("parts", [1, 2])
def test_the_order_of_merging_depends_on_the_chunks_alone(count, parts):
    texts = [f"{i}@{i}" for i in range(count)]
    forms = numbered(count), Blocks([call(str, text) for text in texts]), numbered(count).holding({2: "2@2"})
    first, *others = (
        computed(tree(each, bracketed, parts, threads, KEYS)) for each in forms for threads in (1, 5, 900)
    )
    assert all(each == first for each in others)
    assert " ".join(first).replace("(", "").replace(")", "").split() == texts


def test_a_task_names_a_range_of_chunks():
    graph = tree(numbered(200_000), bracketed, 2, 1000, KEYS).graph
    assert len(graph) < 5000
    assert len(pickle.dumps(graph)) < 10 * 200_000


def test_a_small_fit_starts_no_cluster(monkeypatch):
    monkeypatch.setattr(session, "embedded_client", None)
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(5000, 2)), rng.normal(size=5000)
    fit = vb.fit_arrays(X, y, family="gaussian", seed=0)
    np.testing.assert_allclose(fit.mean[:2], np.linalg.lstsq(X, y)[0], atol=0.001)


@pytest.mark.parametrize("named", [False, True])
def test_very_many_chunks_share_tasks_unless_they_wait_for_others(named):
    with session.open_session(None) as own:
        blocks = Blocks([call(str, i) for i in range(1000)])
        blocks = (own.name("chunk", blocks) if named else blocks).map(str.strip)
        merged = tree(blocks, lambda *texts: " ".join(texts), 1, 1, KEYS)
        assert sum(key[0] == "read" for key in merged.graph) == (1000 if named else 8)
        assert own.compute("all", merged) == [" ".join(map(str, range(1000)))]
