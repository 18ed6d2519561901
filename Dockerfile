# Any image with Python 3.11 to 3.13 and its venv module will do.
ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build
# To build with no index, put the wheels in ./wheels and pass --build-arg PIP_NO_INDEX=1.
ARG PIP_NO_INDEX=0
ENV PIP_FIND_LINKS=/src/wheels
WORKDIR /src
COPY . .
RUN python3 -m venv /opt/kextd \
 && /opt/kextd/bin/pip install --no-cache-dir --requirement requirements.txt \
 && /opt/kextd/bin/pip install --no-cache-dir --no-deps .

FROM ${BASE_IMAGE}
COPY --from=build /opt/kextd /opt/kextd
# kextd writes no file, so the root file system can be read-only.
ENV PATH=/opt/kextd/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    KEXTD_HTTP__HOST=0.0.0.0 \
    KEXTD_HTTP__PORT=9464
WORKDIR /etc/kextd
USER 10001:10001
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["python", "-c", "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['KEXTD_HTTP__PORT']), timeout=4); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
# In this form kextd is process 1, and gets SIGTERM itself.
ENTRYPOINT ["kextd"]
CMD ["run"]
