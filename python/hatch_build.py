"""Puts the command, the C library and the type stubs into the wheel."""

import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from mypy import stubgen


class Hook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        root, scratch = Path(self.root), Path(self._scratch.name)
        # scripts/package gives both, as it builds for an older glibc than this machine's.
        prefix = Path(os.environ.get("PAGECAP_WHEEL_PREFIX", scratch))
        platform = os.environ.get("PAGECAP_WHEEL_PLATFORM", sysconfig.get_platform().replace("-", "_"))
        if prefix == scratch:
            subprocess.check_call([root / "scripts/build-c", "--features=redis", f"--prefix={prefix}"])
            install = [
                "cargo",
                "install",
                "--locked",
                "--features=redis",
                f"--path={root}",
                f"--root={prefix}",
            ]
            subprocess.check_call(install)
        source = root / "python/pagecap/__init__.py"
        stubgen.main(["--quiet", "--no-import", "--include-docstrings", f"--output={scratch}", str(source)])
        build_data.update(tag=f"py3-none-{platform}", pure_python=False)
        build_data["shared_scripts"][str(prefix / "bin/pagecap")] = "pagecap"
        build_data["force_include"][str(prefix / "lib/libpagecap.so.0")] = "pagecap/libpagecap.so"
        build_data["force_include"][str(scratch / "pagecap/__init__.pyi")] = "pagecap/__init__.pyi"
