"""The manual's examples for clients, against a real service."""

import re

import pytest

from contigo.client import Client
from harness import ROOT
from serving import contents, serving

ADDRESS = "grpc://127.0.0.1:8815"


@pytest.mark.slow
def test_the_examples_of_the_client_and_of_bare_flight(tmp_path):
    page = (ROOT / "docs/service.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    with serving(tmp_path / "map.parquet", "--create", "str,i8", "--writable", "--listeners", 2) as (address, _):
        for block in blocks:
            if ADDRESS in block:
                exec(block.replace(ADDRESS, address), {})
        with Client(address) as client:
            assert contents(client) == {"to": 3, "be": 2}
