import subprocess
import sys

import pytest

from study import predict, prepare, report, sweep, ui
from tests.support.files import staged, write_edf
from tests.support.studies import ROOT


@pytest.mark.parametrize(
    ("module", "words", "cause"),
    [
        (sweep, "contrawer", "Did you mean 'contrawr'"),
        (sweep, "contrawr --set sigmaa=1", "Did you mean 'sigma'"),
        (sweep, "contrawr --set sigma=-1", "sigma='-1': should be greater than 0"),
        (sweep, "contrawr --set sigma=nan", "finite"),
        (sweep, "contrawr --vary margin=0.1:7", "margin=7.0"),
        (sweep, "contrawr --vary lr=0:1:log", "0 < low < high"),
        (sweep, "contrawr --trials 0", "trials=0"),
        (sweep, "contrawr --steps 3 --passes 3", "not both"),
        (sweep, "contrawr --name ../x", "name='../x'"),
        (sweep, "no.such:Method", "cannot load"),
        (sweep, "contrawr --data {tmp}/empty", "holds no recordings"),
        (sweep, "contrawr --data {tmp}/two", "at least 3 people"),
        (sweep, "contrawr --data {tmp}/nowhere", "does not exist"),
        (sweep, "contrawr --data sleep-edf --dry-run", "would have to download"),
        (sweep, "contrawr --data {tiny} --set pretext_subjects=9", "has 5 people"),
        (sweep, "contrawr --data {tiny} --workers 512 --set batch_size=1024", "Lower --workers"),
        (sweep, "contrawr --data {tiny} --workers 2 --set batch_size=7", "cannot be shared"),
        (sweep, "contrawr --data {tiny} --plan grid --seeds 1000 --vary lr --vary sigma", "limit is 20,000"),
        (sweep, "relative-positioning --data {tiny}", "too short"),
        (sweep, "", "name a method"),
        (prepare, "{tmp}/empty --out {tmp}/out", "holds no recordings"),
        (prepare, "{tmp}/two --out {tmp}/out --channels Fz", "none of the 2 recordings"),
        (prepare, "{tmp}/two --out {tmp}/out --rate 0", "--rate"),
        (prepare, "{tmp}/two --out {tmp}/out --stage-codes 0=Q", "0=Q"),
        (prepare, "{tmp}/two --out {tmp}/out --subject-pattern (", "regular expression"),
        (report, "{tmp}/empty", "not a study"),
        (predict, "{tmp}/empty x.edf --out x.csv", "not a study"),
        (ui, "--workspace {tmp}/empty", "Run a sweep first"),
    ],
)
def test_bad_input_gets_one_message(module, words, cause, tmp_path, tiny, capsys):
    (tmp_path / "empty").mkdir()
    for name in "ab":
        write_edf(tmp_path / "two" / f"{name}.edf", annotations=staged())
    assert module.main(words.format(tmp=tmp_path, tiny=tiny).split()) == 2
    [message] = capsys.readouterr().err.splitlines()
    assert cause in message


def test_an_absent_mlflow_server_is_found_before_training(tiny, monkeypatch, capsys):
    from tests.support.processes import free_port

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{free_port()}")
    assert sweep.main(["contrawr", "--data", tiny]) == 2
    assert "MLflow does not answer" in capsys.readouterr().err


@pytest.mark.parametrize("words", ["sweep --help", "prepare --help", "sweep contrawr --trails 3", "sweep contrawer"])
def test_help_and_refused_flags_load_nothing_heavy(words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "study", *words.split()], capture_output=True, cwd=ROOT
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert done.returncode == (0 if "--help" in words else 2)
    assert "argparse" in loaded
    assert not loaded & {"torch", "ray", "mlflow", "pandas", "scipy"}


def test_help_lists_a_methods_parameters(capsys):
    with pytest.raises(SystemExit):
        sweep.main(["contrawr", "--help"])
    assert "0.5:10:log" in capsys.readouterr().out


def test_a_signal_that_comes_during_a_destructor_still_stops_the_command():
    script = """
import signal, sys, time
from study.common.command import run_command

class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

sys.exit(run_command(lambda: (Unlucky() is None, time.sleep(20))))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 143
