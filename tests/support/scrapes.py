"""Reading a scrape, and running a real Prometheus."""

from contextlib import contextmanager

from prometheus_client.parser import text_string_to_metric_families

from tests.support.servers import Api, Process, eventually, free_port, need, ok


class Scrape:
    def __init__(self, api, path="/metrics"):
        response = api.get(path)
        assert response.status_code == 200, response.text
        self.text = response.text
        self.samples = [sample for family in text_string_to_metric_families(self.text) for sample in family.samples]

    def __call__(self, name, **labels):
        """The value of the sample with exactly these labels, or None."""
        found = [sample.value for sample in self.samples if sample.name == name and sample.labels == labels]
        assert len(found) <= 1
        return found[0] if found else None


@contextmanager
def prometheus(folder, config, *flags):
    """Yields a function that runs PromQL."""
    port = free_port()
    command = [need("prometheus"), f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
    command += [f"--web.listen-address=127.0.0.1:{port}", *flags]
    with Process(command, folder / "prometheus.log"), Api(f"http://127.0.0.1:{port}") as api:
        eventually(lambda: api.get("/-/ready").status_code == 200)
        yield lambda query: ok(api.get("/api/v1/query", params={"query": query}))["data"]["result"]
