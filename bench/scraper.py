"""A real Prometheus, which scrapes one local server as the text jobs of deploy/prometheus/prometheus.yml do."""

import re
from pathlib import Path
from typing import NamedTuple

from bench.rig import Rig
from tests.support.scrapes import prometheus

_DEPLOYED = Path(__file__).parents[1] / "deploy/prometheus/prometheus.yml"
# Only these are copied, so that no address in that file is ever scraped.
_SETTINGS = re.compile(r"^ +((?:scrape_interval|scrape_timeout|metrics_path|honor_labels): \S+)", re.M)


class Job(NamedTuple):
    name: str
    failed: int
    # What each scrape took.
    seconds: list[float]


class Scraper:
    def __init__(self, rig: Rig, port: int) -> None:
        shared, *jobs = _DEPLOYED.read_text().split("- job_name: ")
        # That job needs a Prometheus with native histograms. `make bench` measures their scrape.
        jobs = [job for job in jobs if "metrics_path: /metrics/histograms" not in job]
        self._names = [job.split()[0] for job in jobs]
        lines = ["global:", *(f"  {setting}" for setting in _SETTINGS.findall(shared)), "scrape_configs:"]
        for name, job in zip(self._names, jobs, strict=True):
            lines += [f"  - job_name: {name}", *(f"    {setting}" for setting in _SETTINGS.findall(job))]
            lines.append(f'    static_configs: [{{targets: ["127.0.0.1:{port}"]}}]')
        config = rig.folder / "prometheus.yml"
        config.write_text("\n".join(lines) + "\n")
        self._query = rig.enter_context(prometheus(rig.folder, config))

    def has_begun(self) -> bool:
        return len(self._query("up")) == len(self._names)

    def count(self) -> float:
        """Of all series' values, at the last scrape."""
        return sum(float(found["value"][1]) for found in self._query("sum(midstream_values_count)"))

    def jobs(self) -> list[Job]:
        return [
            Job(name, self._samples("up", name).count(0), self._samples("scrape_duration_seconds", name))
            for name in self._names
        ]

    def _samples(self, metric: str, job: str) -> list[float]:
        [series] = self._query(f'{metric}{{job="{job}"}}[7d]')
        return [float(value) for _, value in series["values"]]
