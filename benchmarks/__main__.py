"""Run every benchmark, and write its tables into the manual. A run that was stopped goes on where it left off."""

import hashlib
import pkgutil
import subprocess
import sys

import benchmarks
from benchmarks.harness import ROOT

sources = sorted([*ROOT.glob("pymc_blocknngp/**/*.py"), *ROOT.glob("benchmarks/*.py")])
done = ROOT / "build" / "benchmarks" / hashlib.sha256(b"".join(each.read_bytes() for each in sources)).hexdigest()[:12]
done.mkdir(parents=True, exist_ok=True)
for name in (
    each.name for each in pkgutil.iter_modules(benchmarks.__path__) if each.name not in ("__main__", "harness")
):
    if not (done / name).exists():
        subprocess.run([sys.executable, "-c", f"from benchmarks.{name} import main; main()"], cwd=ROOT, check=True)
        (done / name).touch()
print(f"All tables are those of the present code. Delete {done} to measure them again.")
