#!/usr/bin/env bash
# Runs a command that needs Docker. With an engine that can pull images, it just runs it. Otherwise, on
# Debian as root, it starts an engine of its own with no network, and builds stand-ins for the two images.
set -euo pipefail
cd "$(dirname "$0")/../.."
if docker pull -q "${KAFKA_TEST_IMAGE:-apache/kafka:4.1.0}" >/dev/null 2>&1; then
  exec "$@"
fi

if ! command -v dockerd >/dev/null || ! command -v debootstrap >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends docker.io debootstrap
fi
work=$(mktemp -d)
export DOCKER_HOST=unix://$work/socket DOCKER_BUILDKIT=0
dockerd --iptables=false --ip6tables=false --ip-forward=false --ip-masq=false --bridge=none \
  --host "$DOCKER_HOST" --data-root "$work/data" --exec-root "$work/run" --pidfile "$work/pid" >"$work/log" 2>&1 &
engine=$!
trap 'kill $engine; wait $engine; umount -q "$work/run/netns/default" || true; rm -rf --one-file-system "$work"' EXIT

mkdir -p .cache
if [ ! -f .cache/base.tar ]; then
  debootstrap --variant=minbase --include=python3,python3-venv bookworm "$work/base" >/dev/null
  rm -rf "$work"/base/var/cache/apt/archives/*.deb
  tar -C "$work/base" -cf .cache/base.part . && mv .cache/base.part .cache/base.tar
fi
for _ in $(seq 60); do docker info >/dev/null 2>&1 && break || sleep 1; done
docker import --change 'ENV PATH=/usr/sbin:/usr/bin' .cache/base.tar kextd-test/base || { tail "$work/log"; exit 1; }

# Like apache/kafka, the stand-in takes its properties from KAFKA_ variables. Its Java is this machine's.
mkdir "$work/kafka"
cp -r "$(.venv/bin/python -c 'from tests.support.brokers import jars; print(jars())')" "$work/kafka/jars"
tar -C "$(dirname "$(readlink -f "$(command -v java)")")/.." -chf "$work/kafka/java.tar" --ignore-failed-read \
  --exclude=src.zip bin conf lib
cat >"$work/kafka/start" <<'START'
env | awk -F= '/^KAFKA_/ { k = tolower(substr($1, 7)); gsub("_", ".", k); print k "=" $2 }' >/tmp/server.properties
java="/java/bin/java -Dorg.slf4j.simpleLogger.defaultLogLevel=warn -cp /jars/*"
set -f
$java kafka.tools.StorageTool format --cluster-id=a2V4dGQtdGVzdC1rYWZrYQ -c /tmp/server.properties
exec $java kafka.Kafka /tmp/server.properties
START
cat >"$work/kafka/Dockerfile" <<'IMAGE'
FROM kextd-test/base
ADD java.tar /java
COPY jars /jars
COPY start /start
CMD ["sh", "/start"]
IMAGE
docker build -q -t kextd-test/kafka "$work/kafka"

.venv/bin/pip download -q -d .cache/wheels --only-binary :all: --python-version 3.11 -r requirements.txt hatchling
KAFKA_TEST_IMAGE=kextd-test/kafka TEST_BASE_IMAGE=kextd-test/base TEST_WHEELS=$PWD/.cache/wheels \
  TESTCONTAINERS_RYUK_DISABLED=true "$@"
