import importlib

for name in "density accuracy regression scaling startup factorisation samplers laplace calibration cluster paper".split():
    importlib.import_module(f"benchmarks.{name}").main()
