# Not built yet. docker run -v "$PWD:/data" -p 8000:8000 -e CDLKERAS_TOKEN IMAGE
FROM python:3.11-slim
COPY pyproject.toml README.md LICENSE /src/
COPY cdlkeras /src/cdlkeras
RUN pip install --no-cache-dir "/src[serve,onnx]" && useradd --uid 1000 --create-home app
USER app
ENV NUMBA_CACHE_DIR=/data/.cache/numba HF_HOME=/data/.cache/hub CDLKERAS_CACHE=/data/.cache
EXPOSE 8000
ENTRYPOINT ["cdlkeras"]
CMD ["serve", "/data/model.keras", "--host", "0.0.0.0", "--retrain-every", "24h"]
