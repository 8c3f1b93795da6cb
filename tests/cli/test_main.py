import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from trihybrid_torch.cli.main import COMMANDS
from trihybrid_torch.cli.settings.config import EXTRAS


def test_help_imports_no_heavy_library(tmp_path):
    script = (
        "import sys; from trihybrid_torch.cli.main import COMMANDS, main\n"
        "assert not any([main(['--help']), *(main([name, '--help']) for name in COMMANDS)])\n"
        "sys.exit(sorted({'torch', 'sionna', 'numba', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_reader_that_has_gone_costs_no_result(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    script = "import sys; from trihybrid_torch.cli.main import main; sys.exit(main())"
    settings = ["solve", "solver=mrt", "antennas=16", "plots=false", "out=run"]
    done = subprocess.run(
        [sys.executable, "-uc", script, *settings], cwd=tmp_path, stdout=writer, stderr=writer
    )
    os.close(writer)
    assert done.returncode == 0 and (tmp_path / "run/result.json").exists()


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help_with_an_example_and_a_config_that_composes(cli, name):
    assert f"  trihybrid {name}" in cli(name, "--help").out
    assert name in cli().out
    assert "overwrite: false" in cli(name, "--cfg").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["slove"], "Did you mean 'solve'?"),
        (["solve", "power_dmb=3"], "Did you mean 'power_dbm'?"),
        (["solve", "antena=fixed"], "Did you mean 'antenna'?"),
        (["solve", "antenna=harmonic"], "Did you mean 'harmonics'?"),
        (["solve", "user_pattern=tr3890"], "Did you mean 'tr38901'?"),
        (["solve", "rho=0.5"], "Did you mean 'antenna.rho'?"),
        (["solve", "channel.path=h.npz"], "channel=file"),
        (["solve", "-m", "antenna=fixed,state"], "Did you mean 'states'?"),
        (["solve", "-m", "sed=1,2"], "Did you mean 'seed'?"),
        (["solve", "antenna=null"], "not an option"),
        (["solve", "antenna=[fixed,states]"], "not an option"),
        (["solve", "=3"], "name=value"),
        (["solve", "channel=file"], "channel.path is required"),
        (["solve", "power_dbm=0,10"], "add -m"),
        (["solve", "streams=1,2"], "write 'streams=[1,2]'"),
        (["solve", "seed=range(3)"], "values. For one run with each value, add -m"),
        (["solve", "seed=0,1"], "values. For one run with each value, add -m"),
        (["solve", "antenna=fixed,states"], "values. For one run with each value, add -m"),
        (["solve", "power_dbm=high"], "must be a number"),
        (["solve", "overwrite=no"], "true or false"),
        (["solve", "streams=[1,"], "Cannot read"),
        (["solve", "seed=${nothing}"], "'nothing' not found"),
        (["solve", "+antenna=fixed"], "Multiple values"),
        (["solve", "~seed"], "cannot be removed"),
        (["solve", "+channel.colour=red"], "colour"),
        (["solve", "threads=0"], "1 or more"),
        (["solve", "out="], "is empty"),
        (["solve", "fixed"], "name=value"),
        (["solve", "--power", "3"], "name=value"),
        (["solve", "--config-dir", "nowhere"], "not a folder"),
        (["solve", "-m", "power_dbm=interval(0,1)"], "optuna"),
        (["solve", "-m", "seed=range(0)"], "no jobs"),
        (["solve", "+experiment=power"], "Add -m"),
        (["solve", "channel=data/h.mat"], "channel=file channel.path=data/h.mat"),
        (["solve", "user_pattern=a.ffd"], "user_pattern=files user_pattern.path=a.ffd"),
        (["solve", "channel=file", "channel.variable=H"], "channel.cells, channel.key"),
        (["solve", "channel.pth=h.mat"], "Did you mean 'channel.path'?"),
        (["solve", "solver.tolerence=0"], "Did you mean 'solver.tolerance'?"),
        (["trace", "-m"], "takes no -m"),
    ],
)
def test_bad_command_lines_are_explained(refused, arguments, message):
    assert message in refused(*arguments)


@pytest.mark.parametrize(
    "path",
    ["my file.npz", "a,b.npz", "[1] (2).npz", "[a]", "größe/天线", "it's", "1e3", "a=b", "x\\y"],
)
def test_any_path_reaches_the_command_unchanged(cli, toy, path):
    seen = []
    toy(lambda settings, folder: seen.append((settings.channel.path, settings.out)))
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).touch()
    assert cli("toy", "channel=file", f"channel.path={path}", f"out={path}!").status == 0
    assert seen == [(path, f"{path}!")]
    assert Path(f"{path}!", "config.yaml").is_file()


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "'streams=[1,2,2]' seed=1",
        "streams='[1, 2, 2]' 'out=my run'",
        "channel=file channel.path='my data/h 1.mat' 'channel.key=H{2}' out='C:\\runs\\'",
        "channel=file 'channel.path=C:\\my data\\h.mat' --config-dir 'my conf'",
        "-m seed='range(1)' 'power_dbm=0' noise_dbm='-90,-80' out=s",
    ],
)
def test_cmd_exe_which_passes_single_quotes_on_gives_what_a_shell_gives(cli, toy, line):
    Path("my conf").mkdir()
    seen = []
    toy(lambda s, _: seen.append(s) or {"rate": 1, "rate_digital": 1}, sweeps=True)
    for split in (shlex.split, str.split):
        assert cli("toy", "out=run", *split(line), "overwrite=true").status == 0
    assert seen[: len(seen) // 2] == seen[len(seen) // 2 :] != []


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_an_added_setting_that_nothing_reads_is_questioned(cli):
    assert "'solver.tolerance'?" in cli("solve", "+solver.tolerence=0", "--cfg").err
    assert cli("train", "+trainer.max_time=1", "+patterns.x=1", "--cfg").err == ""


def test_a_config_dir_adds_options_and_its_broken_files_are_named(cli, refused):
    Path("my conf/solver").mkdir(parents=True)
    Path("my conf/solver/patient.yaml").write_text("name: paper\nmax_iterations: 9000\n")
    Path("my conf/solver/broken.yaml").write_text("name: [paper\n")
    assert "9000" in cli("solve", "--config-dir", "my conf", "solver=patient", "--cfg").out
    assert "broken.yaml" in refused("solve", "--config-dir", "my conf", "solver=broken")


@pytest.mark.filterwarnings("default")
def test_a_copied_minus_sign_is_read_and_an_added_setting_is_questioned(cli):
    outcome = cli("solve", "noise_dbm=−80", "+power_dmb=3", "--cfg")
    assert "noise_dbm: -80" in outcome.out
    assert outcome.err == "warning: There is no setting 'power_dmb'. Did you mean 'power_dbm'?\n"


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_plain_line(cli, toy):
    toy(lambda *_: warnings.warn("The pattern\n  is odd.", stacklevel=1))
    assert cli("toy").err == "warning: The pattern is odd.\n"


def test_a_missing_plugin_is_installed_from_the_repository(refused, monkeypatch):
    monkeypatch.setitem(EXTRAS, "absent", "its_extra")
    assert "pip install '.[its_extra]'" in refused("solve", "-m", "hydra/launcher=absent")
