"""The compose stack as plain processes, from the files in deploy/ with only addresses changed."""

import json
import re
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
import yaml

from midstream.cli.serve import read_settings
from midstream.client import Client
from midstream.model.durations import parse_duration
from midstream.server.settings import Settings
from tests.support.load import Writers
from tests.support.redis_servers import KINDS, Redis
from tests.support.scrapes import Scrape, prometheus
from tests.support.servers import Api, Process, Replica, eventually, free_port, need, ok, refused
from tests.support.truth import assert_within_bounds

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
REPLICAS = ["midstream-1", "midstream-2"]
FEATURES = [flag for flag in COMPOSE["prometheus"]["command"] if flag.startswith("--enable-feature")]


def readdressed(text, addresses):
    return re.sub(r"(?<![\w.-])(redis|nginx|midstream-\d):\d+", lambda found: addresses[found[0]], text)


def environment(service, addresses):
    """With the path of each mounted file as it is outside the container."""
    mounted = {inside: str(ROOT / outside) for outside, inside, _ in (one.split(":") for one in service["volumes"])}
    return {name: mounted.get(value, readdressed(value, addresses)) for name, value in service["environment"].items()}


def nginx(folder, addresses):
    site = readdressed((ROOT / "deploy/nginx.conf").read_text(), addresses)
    site = site.replace("listen 8750;", f"listen {addresses['nginx:8750']};")
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main = f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}} http {{ {paths} {site} }}"
    (folder / "nginx.conf").write_text(main)
    return Process([need("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"], folder / "nginx.log")


def test_the_stack_loses_nothing_with_a_replica_and_every_query_runs(tmp_path):
    with ExitStack() as stack:
        redis = stack.enter_context(Redis(tmp_path, (ROOT / "deploy/redis.conf").read_text()))
        addresses = {"redis:6379": redis.address, "nginx:8750": f"127.0.0.1:{free_port()}"}
        replicas = []
        for name in REPLICAS:
            env = environment(COMPOSE[name], addresses)
            replicas.append(stack.enter_context(Replica(tmp_path, env=env)))
            addresses[f"{name}:8750"] = f"127.0.0.1:{replicas[-1].port}"
        stack.enter_context(nginx(tmp_path, addresses))
        for name in ("prometheus.yml", "alerts.yml"):
            (tmp_path / name).write_text(readdressed((ROOT / "deploy/prometheus" / name).read_text(), addresses))
        promql = stack.enter_context(prometheus(tmp_path, tmp_path / "prometheus.yml", *FEATURES))
        api = stack.enter_context(Api(f"http://{addresses['nginx:8750']}"))

        with Writers([api.url], names=["checkout_ms"]) as writers:
            writers.carry_on(100)
            assert all(Scrape(one.api, "/metrics/service")("midstream_accepted_values_total") for one in replicas)
            replicas[0].kill()
            writers.carry_on(100)
        assert writers.retries == 0  # nginx repeated what was under way, since it had a key.
        writers.assert_all_counted_once(api)
        ok(api.push("large", [0.123456789] * 500_000))
        refused(api.push("checkout_ms", [None]), 422, "invalid")
        ok(api.post("/v1/statsd", content="api.pay.latency:12|ms|#host:a,pod:b"))
        assert [label["name"] for label in api.ask("api_latency", "labels")["labels"]] == ["host", "route"]
        ok(api.push("http_request_ms", [20], labels={"route": "/"}))

        def answers(query):
            ok(api.push("checkout_ms", [12.5]))  # A quantile of a rate needs values between two scrapes.
            return [one for one in promql(query) if "histogram" in one or one["value"][1] != "NaN"]

        dashboard = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
        for panel in dashboard["panels"]:
            for target in panel["targets"]:
                sketch = "http_request_ms" if "grouped" in target["expr"] else "checkout_ms"
                query = target["expr"].replace("$sketch", sketch).replace("$__rate_interval", "1m")
                eventually(partial(answers, query), 60)
        family = re.fullmatch(r"label_values\((\w+), sketch\)", dashboard["templating"]["list"][0]["query"])[1]
        assert {"checkout_ms", "api_latency"} <= {one["metric"]["sketch"] for one in promql(family)}

        rules = yaml.safe_load((tmp_path / "alerts.yml").read_text())["groups"][0]["rules"]
        assert [rule["alert"] for rule in rules if promql(rule["expr"])] == ["MidstreamReplicaDown"]
        for name in set(re.findall(r"midstream_\w+", " ".join(rule["expr"] for rule in rules))):
            assert promql(name), name


@pytest.mark.parametrize("make_store", ["memory", KINDS[0]], indirect=True)
def test_prometheus_has_the_p99_of_each_route_over_100_hosts_and_no_series_of_a_host(serve, clock, rng, tmp_path):
    api = serve(rules=str(ROOT / "deploy/rules.toml"))
    sent = {
        route: rng.lognormal(level, 0.8, (2, 100, 2500)).round(3) for level, route in enumerate(["/", "/cart", "/pay"])
    }
    for minute in range(2):
        clock.advance(60)
        for route, values in sent.items():
            hosts = [
                {"values": own.tolist(), "labels": {"host": f"h{n}", "route": route}}
                for n, own in enumerate(values[minute])
            ]
            ok(api.ingest(*[{"name": "api_latency", **host} for host in hosts]))
        api.maintain()
    ok(api.push("checkout_ms", [1], labels={"host": "h0"}))  # To show that each job would have brought a host's series.

    config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    soon = {
        "scrape_interval": "1s",
        "scrape_timeout": "1s",
        "static_configs": [{"targets": [api.url.removeprefix("http://")]}],
    }
    (tmp_path / "prometheus.yml").write_text(
        yaml.dump({"scrape_configs": [job | soon for job in config["scrape_configs"]]})
    )
    with prometheus(tmp_path, tmp_path / "prometheus.yml", *FEATURES) as promql:

        def stored(selector):
            """Over a range, so that a scrape that times out on a busy machine hides nothing."""
            return promql(f"last_over_time({selector}[5m])")

        for selector in (
            "midstream_values_count",
            "midstream_distribution",
            'midstream_series{job="midstream-replicas"}',
        ):
            eventually(partial(stored, selector), 60)
        assert {one["metric"]["sketch"] for one in stored('{host!=""}')} == {"checkout_ms"}
        assert stored('midstream_distribution{sketch="api_latency"}') == []
        groups = api.ask("api_latency", "quantiles", by="route", q=0.99, window="5m")["groups"]
        assert len(groups) == len(sent)
        for group in groups:
            route, (p99,) = group["labels"]["route"], group["quantiles"]
            assert group["guarantee"]["epsilon"] > 0
            assert_within_bounds(group, sent[route].ravel())
            for field, suffix in [("value", ""), ("lower", "_lower"), ("upper", "_upper")]:
                (found,) = stored(
                    f'midstream_grouped_values{suffix}{{sketch="api_latency", route="{route}", q="0.99"}}'
                )
                assert float(found["value"][1]) == p99[field]


def test_a_keyed_write_gets_past_a_frozen_replica_before_the_client_gives_up(tmp_path):
    with Replica(tmp_path) as frozen, Replica(tmp_path) as other:
        ports = {"midstream-1:8750": frozen.port, "midstream-2:8750": other.port, "nginx:8750": free_port()}
        addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        with nginx(tmp_path, addresses), Api(url := f"http://{addresses['nginx:8750']}") as api, Client(url) as client:
            eventually(lambda: api.get("/healthz").is_success)
            frozen.child.send_signal(signal.SIGSTOP)
            try:
                assert [client.observe("t", [1]) for _ in range(2)] == [1, 1]
            finally:
                frozen.child.send_signal(signal.SIGCONT)
        assert other.api.count("t") == 2


def test_grafana_takes_rates_over_several_scrapes_of_the_slowest_job():
    config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    intervals = [(config["global"] | job)["scrape_interval"] for job in config["scrape_configs"]]
    (source,) = yaml.safe_load((ROOT / "deploy/grafana/datasource.yml").read_text())["datasources"]
    assert source["jsonData"]["timeInterval"] == max(intervals, key=lambda text: parse_duration(text, "interval"))


def test_compose_publishes_on_loopback_only_and_mounts_files_that_exist():
    assert "ports" not in COMPOSE["redis"]
    assert all(port.startswith("127.0.0.1:") for service in COMPOSE.values() for port in service.get("ports", []))
    mounts = [mount.split(":")[0] for service in COMPOSE.values() for mount in service.get("volumes", [])]
    assert [mount for mount in mounts if mount.startswith("./") and not (ROOT / mount).exists()] == []


def test_the_manifest_mounts_the_same_rules_where_the_server_looks():
    objects = {one["kind"]: one for one in yaml.safe_load_all((ROOT / "deploy/kubernetes/midstream.yaml").read_text())}
    pod, rules = objects["Deployment"]["spec"]["template"]["spec"], objects["ConfigMap"]
    (container,), (volume,) = pod["containers"], pod["volumes"]
    (mount,) = container["volumeMounts"]
    assert (mount["name"], volume["configMap"]["name"]) == (volume["name"], rules["metadata"]["name"])
    (path,) = [Path(one["value"]) for one in container["env"] if one["name"] == "MIDSTREAM_RULES"]
    assert rules["data"][str(path.relative_to(mount["mountPath"]))] == (ROOT / "deploy/rules.toml").read_text()


def test_the_manifest_sets_variables_that_the_server_reads():
    deployment = next(yaml.safe_load_all((ROOT / "deploy/kubernetes/midstream.yaml").read_text()))
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    settings = read_settings({}, {one["name"]: one.get("value", "secret") for one in container["env"]})
    assert (len(settings.tokens), settings.redis[:8]) == (3, "redis://")
    # As docs/operations.md adds it up, for either store.
    limits = settings.limits
    most = 400e6 + limits.max_histogram_bytes + max(1.25 * limits.max_memory_bytes, settings.redis_cache_bytes)
    assert most < int(container["resources"]["limits"]["memory"].removesuffix("Gi")) << 30
    assert container["ports"][0]["containerPort"] == Settings().port
