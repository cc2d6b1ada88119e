# Built from the repository's root: docker build -f deploy/Dockerfile --target cpu .
FROM python:3.11.13-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CONSTRAINT=/src/constraints.txt
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home --home-dir /tmp tailgauge \
    && install -d -o tailgauge /cache /secrets/http /secrets/read /secrets/grafana
COPY . /src
COPY deploy/make_secrets.py /app/
RUN pip install /src
ENV NUMBA_CACHE_DIR=/cache/numba HF_HOME=/cache/huggingface PYTHONUNBUFFERED=1
WORKDIR /cache
EXPOSE 8750
CMD ["tailgauge", "serve"]

FROM base AS gpu
# These wheels hold CUDA itself, so the machine needs only a driver.
RUN pip install "/src[timesfm,llm]" "jax[cuda13]"
USER 10001

FROM base AS cpu
USER 10001
