"""The docs' code, the examples, the benchmarks, the package's installation and its layers."""

import importlib
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, python, slow

import smm_lightning
from benchmarks.harness import mean_and_error

SOURCE = ROOT / "smm_lightning"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def number_after(label, text):
    return float(re.search(rf"{label}\s+(-?[\d.]+)", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p)], ids=lambda page: page.name)
def test_the_docs_code_runs_and_prints_what_they_show(page):
    Path("page.py").write_text(code_of(page))
    printed = python("page.py").stdout
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        pattern = r"\s+".join(map(re.escape, NUMBER.sub("0", shown).split()))
        found = re.search(pattern.replace("0", f"({NUMBER.pattern})"), printed)
        numbers = [float(number) for number in NUMBER.findall(shown)]
        assert list(map(float, found.groups())) == pytest.approx(numbers, rel=2e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_version_is_that_of_the_project():
    assert f'version = "{smm_lightning.__version__}"' in (ROOT / "pyproject.toml").read_text()


def test_the_api_page_has_every_public_name_and_module():
    page = (ROOT / "docs" / "api.md").read_text()
    names = [*smm_lightning.__all__, "functional", "datasets", "moments", "plots", "optim", "cli"]
    assert [name for name in names if f":: smm_lightning.{name}\n" not in page] == []


def test_the_docs_excerpts_are_those_of_the_example():
    page, example = ROOT / "docs" / "large-models.md", ROOT / "examples" / "headlines.py"
    excerpts = re.findall(r"```py\n(.*?)```", page.read_text(), re.DOTALL)
    assert excerpts == [code for code in excerpts if code in example.read_text()] != []


@pytest.mark.parametrize("source", ["wheel", slow("git")])
def test_the_readmes_snippet_runs_when_installed_elsewhere(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(SOURCE, copy / SOURCE.name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", copy)
        (target,) = (copy / "dist").iterdir()
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]):
            subprocess.run(git + command, cwd=copy, check=True, capture_output=True)
        target = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    python("-m", "pip", "install", *offline, "--target", site, target)
    assert (site / "smm_lightning" / "py.typed").exists()
    script = code_of(PAGES[0]) + "\nimport smm_lightning; print(smm_lightning.__file__)"
    done = python("-c", script, env={"PYTHONPATH": str(site)})
    printed = done.stdout
    assert re.search(r"Converged after [\d,]+ steps", done.stderr)
    assert len(printed + done.stderr) < 4000
    assert "Warning" not in done.stderr
    assert str(site) in printed
    assert number_after("this fit", printed) == pytest.approx(-1, abs=0.1)


@pytest.mark.slow
def test_the_demo():
    printed = python(ROOT / "examples" / "demo.py").stdout
    smm, least_squares = map(float, re.search(r"\n +0 +(\S+) +(\S+)\n", printed).groups())
    assert smm < least_squares / 3
    assert number_after("contamination=0.2:", printed) < number_after("rows:", printed) / 10
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_mroz_example():
    printed = python(ROOT / "examples" / "mroz.py").stdout
    assert number_after("educ", printed) == pytest.approx(0.0614, abs=0.008)


@pytest.mark.slow
def test_the_existing_project_example():
    printed = python(ROOT / "examples" / "existing_project.py").stdout
    assert number_after("by SMM:", printed) == pytest.approx(-1, abs=0.12)
    assert number_after("by least squares:", printed) == pytest.approx(-0.5, abs=0.12)


def test_a_benchmark_reports_an_interval_without_bounds():
    assert mean_and_error([1.0, 3.0]) == pytest.approx((2, 1))
    assert mean_and_error([1.0, math.inf]) == pytest.approx((math.inf, math.nan), nan_ok=True)


BENCHMARKS = {
    "network_iv": "abs",
    "corruption": "0.1",
    "wrong_rows": "screened/y poisoned",
    "adversarial": "five",
    "designs": "Neural-SMM/",
    "stress": "items",
    "ordinary": "villages",
    "random_draws": "",
    "epsilon": "noisy t/0.1",
    "images": "tz",
    "inference": "hetero",
    "intervals": "experiment",
    "who_benefits": "at x/grf_iv_joint",
    "network_warnings": "few_rows",
    "whole_fits": "scaled",
    "pretrained": "scratch, LoRA",
    "real_tables": "doctors, uptake",
    "panels": "curve, 5 rows a store/Kernel",
    "gpu": "wide",
    "ablation": "households",
    "policies": "Neural-SMM/offers",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BENCHMARKS)
def test_benchmarks_have_a_quick_mode_and_resume(name, monkeypatch, tmp_path):
    if name == "real_tables":
        pytest.importorskip("econml", reason="needs the peers extra")
    monkeypatch.setattr("sys.argv", [name, "--quick", "--only", BENCHMARKS[name], "--out", "."])
    records = []
    for _ in range(2):
        importlib.import_module(f"benchmarks.{name}").main()
        records.append([path.read_text() for path in sorted(tmp_path.glob("*.jsonl"))])
    assert records[0] == records[1] != []
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.md"))) == len(records[0])


@pytest.mark.slow
def test_the_pricing_example():
    printed = python(ROOT / "examples" / "pricing.py").stdout
    assert number_after("price effect:", printed) == pytest.approx(-1.5, abs=0.1)
    prices = [number_after(f"{name}:", printed) for name in ("business", "family", "student")]
    assert prices == pytest.approx([6, 5, 4.3], abs=0.4)
    assert number_after("interval", printed.partition("gain in revenue")[2]) > 0


@pytest.mark.slow
def test_the_text_example():
    printed = python(ROOT / "examples" / "text.py").stdout
    assert number_after("plain:", printed) == pytest.approx(-1, abs=0.2)
    assert number_after("with 'sale':", printed) == pytest.approx(-2, abs=0.25)


@pytest.mark.slow
def test_the_lora_example():
    printed = python(ROOT / "examples" / "lora.py").stdout
    assert number_after("error:", printed) < 0.08
    assert number_after("reach:", printed) > 0.01
