# The same file on every worker: patchwatch run -c worker.yaml
# A worker keeps nothing on its own disk.
http:
  host: 0.0.0.0
  port: 9180
  token: ${PATCHWATCH_TOKEN}
  password: ${PATCHWATCH_PASSWORD}
  tls: {cert_file: /etc/patchwatch/cert.pem, key_file: /etc/patchwatch/cert.key}
sources:
  - type: nats
    servers: ["tls://nats-1:4222", "tls://nats-2:4222", "tls://nats-3:4222"]
    username: worker
    password: ${NATS_WORKER_PASSWORD}
    tls: {ca_file: /etc/patchwatch/ca.pem}
    # Fixed once the first worker has started. Allow about 50 patches for each.
    partitions: 16
