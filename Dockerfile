# Any image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
RUN python3 -m venv /opt/midstream \
    && /opt/midstream/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/midstream/bin/pip uninstall --yes pip

FROM ${BASE_IMAGE}
COPY --from=build /opt/midstream /opt/midstream
# For a volume that holds a snapshot.
RUN install -d -o 10001 -g 10001 /data
ENV PATH=/opt/midstream/bin:$PATH MIDSTREAM_HOST=0.0.0.0 MIDSTREAM_PORT=8750
USER 10001:10001
EXPOSE 8750
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s CMD ["python3", "-c", \
    "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['MIDSTREAM_PORT'])); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["midstream"]
CMD ["serve"]
