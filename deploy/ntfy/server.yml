# An ntfy server beside the monitor, for phones on the same network: ntfy serve -c server.yml
# docs/guides/alerting.md has the steps.
listen-http: ":2586"

# Alarms are health data, so nobody may read or write without a login.
auth-file: ntfy-users.db
auth-default-access: deny-all

# A phone that was out of range gets what it has missed, also after a restart of this server.
cache-file: ntfy-cache.db

# Otherwise a burst of 60 technical alarms would use up the monitor's allowance, and hold back an emergency.
visitor-request-limit-exempt-hosts: 127.0.0.1
