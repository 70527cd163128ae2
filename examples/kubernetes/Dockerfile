# From the top of the repository:
#   docker build -f examples/kubernetes/Dockerfile -t dask-cec:local .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY dask_cec /src/dask_cec
RUN pip install --no-cache-dir "/src[s3,metrics]" bokeh && rm -r /src

# So that no pod has to compile its loops. They run on any processor of the image's architecture.
ENV NUMBA_CACHE_DIR=/opt/loops
RUN dask cec compile

# No ENTRYPOINT: the manifests' `args` are the whole command.
RUN useradd --create-home --uid 1000 dask
USER 1000
WORKDIR /home/dask
