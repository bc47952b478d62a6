"""The three places where contenders run: this checkout, the release, and the peers' own environment."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import NamedTuple

from .lineups import Environment

RELEASE_COMMIT = "c406c31"
CHECKOUT = Path(__file__).resolve().parents[2]
# Asked for together, pip takes many minutes to resolve them.
PEER_INSTALLS = (["cd-dynamax==0.5.0"], ["dynamax"], ["filterpy"], ["--only-binary", ":all:", "heyoka"])


def git(*arguments: str) -> str:
    return subprocess.run(
        ["git", "-C", CHECKOUT, *arguments], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def _pip_install(python: str | Path, *arguments: str | Path) -> None:
    subprocess.run([python, "-m", "pip", "install", "--quiet", *arguments], check=True, stdout=sys.stderr)


class Environments(NamedTuple):
    """Each is installed under `folder` when it is first needed."""

    folder: Path
    peers: str | None = None

    def release(self) -> Path:
        target = self.folder / f"release-{RELEASE_COMMIT}"
        if not (target / "installed").exists():
            with tempfile.TemporaryDirectory() as temporary:
                source = f"{temporary}/source.tar.gz"
                git("archive", "--prefix=source/", "--output", source, RELEASE_COMMIT)
                _pip_install(sys.executable, "--no-deps", "--upgrade", "--target", target, source)
            (target / "installed").touch()
        return target

    def peer_python(self) -> str:
        if self.peers:
            return self.peers
        folder = self.folder / "peers"
        python, marker = folder / "bin" / "python", folder / "installed"
        wanted = " ".join(arguments[-1] for arguments in PEER_INSTALLS)
        if not marker.exists() or marker.read_text() != wanted:
            venv.create(folder, with_pip=True)
            for arguments in PEER_INSTALLS:
                _pip_install(python, *arguments)
            marker.write_text(wanted)
        return str(python)

    def worker(self, environment: Environment, cache: str) -> tuple[list[str], dict[str, str]]:
        """The command and the variables of a worker. It checks that it finds jrobust first on its path."""
        python = self.peer_python() if environment == "peers" else sys.executable
        path = [self.release(), CHECKOUT] if environment == "release" else [CHECKOUT]
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path)), "XDG_CACHE_HOME": cache}
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        # Without -P the working directory would come first, and hide the release.
        return [python, "-P", "-m", "experiments.speed.worker"], variables
