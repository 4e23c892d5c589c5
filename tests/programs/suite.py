"""A test suite for `pytest -n 4`, in which every test makes a document and reads it back."""

import json

import pytest


@pytest.mark.parametrize("seed", range(12))
def test_a_document_reads_back_as_it_was(seed):
    rows = [{"id": row, "name": f"item {row * (seed + 3)}", "tags": [row % 7, seed]} for row in range(120_000)]
    assert json.loads(json.dumps(rows)) == rows
