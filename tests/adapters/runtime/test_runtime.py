import tomllib
from pathlib import Path

import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.runtime.memory import memory_limit


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": 1000}),
        ("0::/job/step/task", {"job/step/task/memory.max": "max", "job/memory.max": 1000, "other/memory.max": 1}),
        ("0::/job/a:b", {"job/a:b/memory.max": 1000, "job/memory.max": 2000}),
        ("5:cpu:/other\n4:memory:/job/step", {"memory/job/memory.limit_in_bytes": 1000, "other/memory.max": 1}),
        ("4:cpu,memory:/job\n0::/", {"cpu,memory/job/memory.limit_in_bytes": 1000}),
        ("4:memory:/docker/unseen\nnonsense", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_the_tightest_limit_of_a_control_group_and_those_above_it(monkeypatch, groups, limits):
    files = {"/proc/self/cgroup": groups} | {f"/sys/fs/cgroup/{name}": f"{each}\n" for name, each in limits.items()}

    def read_text(path):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()]

    monkeypatch.setattr(Path, "read_text", read_text)
    assert memory_limit() == 1000


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert bn.__version__ == project["version"]
