# Build it in the unpacked archive of `just dist`.
FROM scratch
COPY runnel /runnel
# An image from scratch has no way to make a folder for its user but to copy one.
COPY --chown=65532:65532 data /data
USER 65532:65532
ENV RUNNEL_DATA=/data RUNNEL_LISTEN=0.0.0.0:7400
VOLUME /data
EXPOSE 7400
ENTRYPOINT ["/runnel"]
CMD ["serve"]
