"""The kernels compiled for processors other than this one."""

import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import pytest

FEATURES = {"haswell": "+avx,+avx2,+fma", "generic": ""}


@pytest.mark.slow
@pytest.mark.parametrize("processor", FEATURES)
def test_narrower_vectors_give_the_same_answers(processor, tmp_path):
    """Both work on half a tile at a time, as ARM does; the generic one has no fused multiply-add on x86."""
    if processor == "haswell" and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("needs AVX2")
    target = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": FEATURES[processor], "NUMBA_CACHE_DIR": str(tmp_path)}
    command = ["-m", "pytest", Path(__file__).with_name("test_blocks.py"), "-k", "every_shape or exponential or large"]
    done = subprocess.run([sys.executable, *command], env=os.environ | target, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
