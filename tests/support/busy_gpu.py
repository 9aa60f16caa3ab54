"""Has Ray's first logical GPU seem to be filled by another program, to the trials of a study."""

import importlib.abc
import importlib.machinery
import os
import sys


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        get_device = module.get_device

        def get_device_unless_first(*given):
            if os.environ["CUDA_VISIBLE_DEVICES"] == "0":
                raise module.BusyGpuError("GPU 0 is taken by another program.")
            return get_device(*given)

        module.get_device = get_device_unless_first


class _Finder(importlib.abc.MetaPathFinder):
    """Waits for the import, since most of Ray's processes need no torch."""

    def find_spec(self, name, path=None, target=None):
        if name != "study.engine.worker":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        spec.loader = _Loader(name, spec.origin)
        return spec


def take_gpu_0():
    sys.meta_path.insert(0, _Finder())
