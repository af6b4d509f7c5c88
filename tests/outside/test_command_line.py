"""The commands, from a file to files."""

import os
import signal
import subprocess
import sys
import time

import commands
import filelock
import jax
import optax
import pandas as pd
import pytest
import sales
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._files.running import run, workspace
from kfjax._tables.model_text import parse_model
from kfjax.components import ARIMA, Cycle, Level, Noise, Seasonal, Trend

FIT = ["fit", "sales.csv", "--model", "level+noise", "--horizon", "4", "--out", "out"]
OUTPUTS = ["forecasts.csv", "models.kfjax", "parameters.csv"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales.long().to_csv("sales.csv", index=False)
    return tmp_path


@pytest.fixture
def kfjax(here, capsys):
    return lambda *arguments: (commands.run(*arguments), "".join(capsys.readouterr()))


def read(path):
    return pd.read_csv(path, dtype={"unique_id": str})


def assert_same_table(found, expected):
    assert list(found.columns) == list(expected.columns)
    for name in expected:
        if expected[name].dtype == float:
            assert_allclose(found[name], expected[name], rtol=1e-6)
        else:
            assert list(found[name].astype(str)) == list(expected[name].astype(str))


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--chunk-rows", "1"],
        pytest.param(["--pool", "--chunk-rows", "1"], marks=pytest.mark.slow),
    ],
)
def test_fit_then_forecast_on_newer_data(kfjax, here, flags):
    fit = kf.tables.fit(sales.MODEL, sales.long(), pool="--pool" in flags)
    code, said = kfjax(*FIT, *flags)
    assert code == 0 and "3 series in steps of 1mo" in said and "3 OK, 0 failed" in said
    assert sorted(path.name for path in here.glob("out/[!.]*")) == OUTPUTS
    assert_same_table(read("out/parameters.csv"), fit.parameters)
    assert_same_table(read("out/forecasts.csv"), kf.tables.forecast(fit, sales.long(), 4))

    newer = sales.wide().reindex(pd.date_range("2020-11-01", "2023-08-01", freq="MS"))
    newer.iloc[-1] = 1000.0
    newer.to_parquet("newer.parquet")
    arguments = "forecast newer.parquet --models out --horizon 4 --levels 50 --out next"
    assert kfjax(*arguments.split(), "--quiet") == (0, "")
    assert_same_table(read("next/forecasts.csv"), kf.tables.forecast(fit, newer, 4, levels=0.5))


def test_a_pipe_hears_how_the_file_was_read_before_the_fit_and_then_its_progress(
    here, capsys, monkeypatch
):
    fit_panel, before = run.fit_panel, []

    def overheard(*arguments):
        before.append(capsys.readouterr().err)
        return fit_panel(*arguments)

    monkeypatch.setattr(run, "fit_panel", overheard)
    assert commands.run(*FIT, "--chunk-rows", "1") == 0
    read = "Read 3 series in steps of 1mo: ids in 'unique_id', times in 'ds', values in 'y'.\n"
    lines = [f"fit: {done} of 3 series\n" for done in range(4)]
    assert [*before, capsys.readouterr().err] == [read + lines[0], *lines[1:]]


def test_a_forecast_reads_the_columns_that_were_fitted(kfjax):
    sales.long().rename(columns={"y": "units"}).assign(value=5.0).to_csv("sales.csv", index=False)
    kfjax(*FIT, "--value-col", "units")
    kfjax("forecast", "sales.csv", "--models", "out", "--horizon", "4", "--out", "next")
    assert_same_table(read("next/forecasts.csv"), read("out/forecasts.csv"))


def test_failed_series_are_named_and_ids_stay_text(kfjax, here):
    names = {"007": "=HYPERLINK(1)", "Café": "../../$x^$", "b": "@b"}
    table = sales.long().replace({"unique_id": names})
    pd.concat([table, table[:1].assign(unique_id="short")]).to_csv("sales.csv", index=False)
    code, said = kfjax(*FIT, "--plots", "2")
    assert code == 3 and "3 OK, 1 failed" in said and "TOO_FEW_OBSERVATIONS: 'short'" in said
    for name in ("forecasts", "parameters"):
        written = read(f"out/{name}.csv")
        assert set(written.unique_id) == {"'=HYPERLINK(1)", "../../$x^$", "'@b", "short"}
    assert kf.load("out/models.kfjax").ids[1] == "=HYPERLINK(1)"
    pictures = sorted(str(path.relative_to(here)) for path in here.rglob("*.png"))
    assert pictures == ["out/plots/0001-x.png", "out/plots/0002-HYPERLINK-1.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *FIT[2:]], "absent.csv does not exist"),
        ([*FIT, "--model", "levle"], "did you mean level"),
        ([*FIT, "--model", "level(1)"], "nothing to learn"),
        ([*FIT, "--horizon", "0"], "not a positive whole number"),
        ([*FIT, "--horizon", "99999999999999999999999"], "too long"),
        ([*FIT, "--levels", "120"], "percentages"),
        ([*FIT, "--out", "sales.csv"], "need a folder"),
        ([*FIT, "--out", "sales.csv/inside"], "Not a directory"),
        ([*FIT, "--id-col", "shop"], "Name the column with --id-col NAME"),
        ([*FIT, "--encoding", "hex"], "not an encoding"),
        ([*FIT, "--freq", "1s"], "The limits are"),
        (["fit", "slashes.csv", *FIT[2:]], "Pass --date-order dmy for day first"),
        (["fit", "forecasts.csv", *FIT[2:], "--out", "."], "would replace forecasts.csv"),
        (["forecast", "sales.csv", "--models", ".", "--out", "out"], "kfjax fit writes it"),
        (["forecast", "sales.csv", "--models", "sales.csv", "--out", "out"], "is damaged"),
    ],
)
def test_a_mistake_gets_a_message_and_code_2(kfjax, here, arguments, message):
    for name in ("slashes.csv", "forecasts.csv"):
        sales.long().to_csv(name, index=False, date_format="%d/%m/%Y")
    code, said = kfjax(*arguments)
    assert code == 2 and message in said
    assert not list(here.glob("out/[!.]*"))


def test_a_missing_extra_is_named(kfjax, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "narwhals", None)
    assert kfjax(*FIT)[0] == 2 and 'pip install ".[files]"' in kfjax(*FIT)[1]
    with pytest.raises(ImportError, match=r"\.\[tables\]"):
        kf.tables.fit(sales.MODEL, None)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (" Trend + seasonal(12)+NOISE ", [Trend(), Seasonal(12), Noise()]),
        ("trend(damped, smooth=true)+noise(2.5)", [Trend(damped=True, smooth=True), Noise(2.5)]),
        ("seasonal(365.25, harmonics=3, name=year)", [Seasonal(365.25, harmonics=3, name="year")]),
        ("cycle(period_bounds=(6, 48))", [Cycle(period_bounds=(6, 48))]),
        ("arima(0,1,1)(0,1,1,12)", [ARIMA((0, 1, 1), (0, 1, 1, 12))]),
        ("arima((1,0,0), constant, ar=[-0.5])", [ARIMA((1, 0, 0), constant=True, ar=[-0.5])]),
    ],
)
def test_model_text(text, parts):
    found = parse_model(text).parts
    assert jax.tree.structure(found) == jax.tree.structure(tuple(parts))
    assert [x.tolist() for x in jax.tree.leaves(found)] == [
        x.tolist() for x in jax.tree.leaves(parts)
    ]


@pytest.mark.parametrize(
    "text",
    [
        *("", "level+", "level*2", "seasonal", "seasonal(12", "seasonal(1)", "trend(wavy)"),
        *("level(x=1)", "level(-1)", "arima(1,1)", "level.__class__", "level(**{})", "level\0"),
        *("open('made', 'w')", "level(open('made', 'w'))", "seasonal(9**9**9)", "(" * 499),
        *("seasonal(1e12)", "arima(1000000000,0,0)", "arima(0,0,0)(0,1,0,999999999)"),
        *(
            "seasonal(1e12, harmonics=1000000000)",
            "seasonal(300)+seasonal(200)",
            "arima(1,1)(1,0,1,1,12)",
        ),
    ],
)
def test_model_text_is_never_run_and_never_huge(text, here):
    with pytest.raises(ValueError, match="Cannot read the model"):
        parse_model(text)
    assert not (here / "made").exists()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_files_and_only_as_the_same_run(kfjax, here):
    copies = [sales.long().assign(unique_id=lambda x, i=i: x.unique_id + str(i)) for i in range(12)]
    pd.concat(copies).to_csv("sales.csv", index=False)
    arguments = [*FIT, "--chunk-rows", "1"]

    def start(seed):
        environment = os.environ | {"XDG_CACHE_HOME": str(here / "cache"), "PYTHONHASHSEED": seed}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-m", "kfjax", *arguments]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    with start("1") as process:
        while not (here / "out/unfinished/2.kfjax").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (here / "out/forecasts.csv").exists()
    kept = len(list(here.glob("out/unfinished/*.kfjax")))
    compiled = set(here.glob("cache/kfjax/*evaluate*-cache"))

    sales.long().to_csv("other.csv", index=False)
    for changed, reason in [
        (["fit", "other.csv", *arguments[2:]], "with other data, so"),
        ([*arguments, "--model", "level+noise(2)"], "with another model, so"),
        ([*arguments, "--horizon", "5"], "with other options, so"),
    ]:
        code, said = kfjax(*changed)
        assert code == 2 and reason in said and "--restart" in said

    with start("2") as process:
        assert f"Resumed, with {kept} series already finished" in process.communicate()[0]
    code, said = kfjax(*arguments, "--out", "whole")
    assert code == 0 and "Resumed" not in said
    for name in OUTPUTS:
        assert (here / "out" / name).read_bytes() == (here / "whole" / name).read_bytes()
    assert not (here / "out/unfinished").exists()
    if sys.platform == "linux":
        assert compiled and compiled == set(here.glob("cache/kfjax/*evaluate*-cache"))


def test_an_interrupted_run_keeps_its_chunks_until_it_is_restarted(kfjax, here, monkeypatch):
    fit_panel, fitted = run.fit_panel, []

    def interrupted(model, panel, *rest):
        fitted.extend(panel.names)
        if len(fitted) in (2, 4):
            raise KeyboardInterrupt
        return fit_panel(model, panel, *rest)

    monkeypatch.setattr(run, "fit_panel", interrupted)
    arguments = [*FIT, "--chunk-rows", "1"]
    assert [kfjax(*arguments, *x)[0] for x in ([], [], ["--restart"])] == [130, 130, 0]
    assert fitted == ["007", "Café", "Café", "b", "007", "Café", "b"]


def test_a_fault_in_the_last_chunk_is_found_before_any_fitting(kfjax, here, monkeypatch):
    with open("sales.csv", "a") as file:
        file.write("z,2024-01-01,1\nz,2024-01-01,2\n")
    monkeypatch.setattr(run, "fit_panel", None)
    assert "Series 'z' has duplicate rows" in kfjax(*FIT, "--chunk-rows", "1")[1]


def test_a_folder_in_use_or_not_ours_is_left_alone(kfjax, here):
    (here / "out/unfinished").mkdir(parents=True)
    (here / "out/unfinished/notes.csv").touch()
    with filelock.FileLock(here / "out/.lock"):
        assert "Another run is writing" in kfjax(*FIT)[1]
    assert "was not made by kfjax" in kfjax(*FIT, "--restart")[1]
    assert (here / "out/unfinished/notes.csv").exists()


def test_runs_are_told_apart_by_what_their_functions_compute(here):
    def identity(rate, weight):
        method = kf.Gradient(optax.adam(rate), log_prior=lambda model: -weight * model.variance)
        return workspace.identity([here / "sales.csv"], Level(), {"method": method})

    assert identity(0.1, 1.0) == identity(0.1, 1.0)
    assert identity(0.2, 1.0) != identity(0.1, 1.0) != identity(0.1, 2.0)
