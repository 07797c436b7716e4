"""Installing PDAL. The solver is replaced by one that writes a stand-in program."""

import asyncio
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from standtable.covariates.lidar import pdal
from standtable.study.errors import InputError


def write_program(prefix):
    (prefix / "bin").mkdir(parents=True)
    (prefix / "bin/pdal").write_text("#!/bin/sh\n")
    (prefix / "bin/pdal").chmod(0o755)


@pytest.fixture
def installs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path / "own/bin"))
    prefixes = []

    async def install(prefix):
        prefixes.append(prefix)
        write_program(prefix)
        await asyncio.sleep(0.05)

    monkeypatch.setattr(pdal, "_install", install)
    return prefixes


def test_two_runs_at_once_install_it_once_and_a_wiped_cache_is_filled_again(installs, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        programs = set(pool.map(lambda _: pdal.install_pdal(), range(2)))
    assert (programs, len(installs)) == ({pdal.find_pdal()}, 1)
    shutil.rmtree(tmp_path / "cache")
    assert pdal.find_pdal() is None
    assert (pdal.install_pdal(), len(installs)) == (programs.pop(), 2)


def test_an_install_that_was_killed_is_done_again(installs):
    pdal.install_pdal()
    (installs[0] / "finished").unlink()
    pdal.install_pdal()
    assert len(installs) == 2


def test_the_one_on_path_comes_first(installs, tmp_path):
    write_program(tmp_path / "own")
    assert pdal.install_pdal() == str(tmp_path / "own/bin/pdal")
    assert not installs


def test_a_failed_install_says_what_to_do(installs, monkeypatch):
    async def offline(_):
        raise RuntimeError("no network")

    monkeypatch.setattr(pdal, "_install", offline)
    with pytest.raises(InputError, match=r"\(no network\).*install PDAL yourself"):
        pdal.install_pdal()


def test_a_broken_program_is_blamed_and_not_the_cloud(installs, tmp_path):
    write_program(tmp_path / "own")
    (tmp_path / "own/bin/pdal").write_text("#!/bin/sh\necho undefined symbol\nexit 127\n")
    with pytest.raises(InputError, match=r"pdal does not run \(undefined symbol\)"):
        pdal.run_pipeline([], tmp_path)


@pytest.mark.parametrize(
    ("version", "usable"), [("2.6.3", False), ("2.7.0", True), ("2.10.1", True)]
)
def test_one_on_path_that_is_too_old_is_passed_over(installs, tmp_path, version, usable):
    write_program(tmp_path / "own")
    (tmp_path / "own/bin/pdal").write_text(f"#!/bin/sh\necho 'pdal {version} (git-version: 1)'\n")
    assert (pdal.install_pdal() == str(tmp_path / "own/bin/pdal")) == usable
    assert len(installs) == (not usable)
