FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY common common
COPY alice alice
COPY bob bob
COPY qrecon qrecon
COPY protos protos
RUN python -m venv /opt/qrecon && /opt/qrecon/bin/pip install --no-cache-dir --compile ".[etsi]"

FROM python:3.11-slim
COPY --from=build /opt/qrecon /opt/qrecon
COPY examples/compose /opt/demo
ENV PATH=/opt/qrecon/bin:$PATH NUMBA_CACHE_DIR=/cache PYTHONUNBUFFERED=1
# A new named volume takes the owner and mode of its mount point, so each one is made here.
# The import checks the install, and caches bytecode for the standard modules that it loads.
RUN useradd --uid 10001 --user-group --no-create-home --no-log-init qrecon \
    && mkdir /link \
    && install -d -o qrecon -g qrecon -m 700 /link/alice /link/bob /applications /cache \
    && chmod -R a+rX /opt/demo \
    && python -c "import qrecon.cli, qrecon.client, qrecon_alice.node.service, qrecon_bob.node.service"
USER 10001:10001
CMD ["qrecon", "--help"]
