from pathlib import Path

import pytest
import second
import torch
from helpers import python


@pytest.mark.skipif(second.COMPILER is None, reason="needs a C++ compiler")
@pytest.mark.skipif(torch.__version__ < "2.13", reason="the emulator needs newer headers")
def test_fits_keep_the_rules_of_a_gpu(tmp_path, pytestconfig):
    second.build(library := tmp_path / "second.so")
    rules, environment = Path(__file__).with_name("rules.py"), {"SECOND_DEVICE": str(library)}
    flags = ["-q", "--tb=short", "-p", "no:cacheprovider", "-m", pytestconfig.option.markexpr]
    done = python("-m", "pytest", *flags, rules, env=environment)
    assert "passed" in done.stdout
    assert "skipped" not in done.stdout
