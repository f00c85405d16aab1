"""Takes the client's source from the repository. An sdist has its own copy."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_INSTALLED = "midstream/_client"


class ClientSource(BuildHookInterface):
    def initialize(self, version, build_data):
        here = Path(self.root)
        if (here / _INSTALLED).is_dir():
            return
        source = (here / "../../app/midstream/client").resolve()
        if not source.is_dir():
            raise FileNotFoundError(f"the client's source is not in {source}; build from a whole clone, or an sdist")
        build_data["force_include"][str(source)] = _INSTALLED
