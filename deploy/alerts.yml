# Prometheus rules for a scrape job named "tufguard" with metrics_path /-/metrics.
groups:
  - name: tufguard
    rules:
      - alert: TufguardDown
        expr: up{job="tufguard"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: 'The server does not answer.' }
      - alert: TufguardInstallsFail
        expr: tufguard_can_install == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: 'Installs fail. /-/health names the part, and the log has the reason.' }
      - alert: TufguardCannotPublish
        expr: tufguard_can_publish == 0 and tufguard_can_install == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: 'Nothing can be signed, and installs will fail once the timestamp expires.' }
      - alert: TufguardRoleExpiring
        expr: tufguard_role_expiry_seconds < tufguard_role_lifetime_seconds / 3
        for: 10m
        labels: { severity: warning }
        annotations: { summary: 'Renew role {{ $labels.role }} of {{ $labels.repository }} where its key is.' }
      - alert: TufguardRoleAboutToExpire
        expr: tufguard_role_expiry_seconds < tufguard_role_lifetime_seconds / 10
        labels: { severity: critical }
        annotations: { summary: 'Installs fail when role {{ $labels.role }} of {{ $labels.repository }} expires.' }
      - alert: TufguardRoleOutlivesLifetime
        expr: tufguard_role_expiry_seconds > tufguard_role_lifetime_seconds * 1.1 + 300
        for: 10m
        labels: { severity: warning }
        annotations: { summary: 'Role {{ $labels.role }} is valid for too long. Check the clocks, and renew it.' }
      - alert: TufguardErrors
        expr: >-
          sum without (route, status) (rate(tufguard_requests_total{status=~"5..", route!="health"}[5m]))
          > 0.05 * sum without (route, status) (rate(tufguard_requests_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations: { summary: 'Over 5% of requests fail. See the log.' }
      - alert: TufguardReloadFailed
        expr: tufguard_reload_ok == 0
        labels: { severity: warning }
        annotations: { summary: 'The new settings were refused, and the old ones still hold. See the log.' }
      - alert: TufguardCertificateExpiring
        expr: tufguard_tls_expiry_seconds < 7 * 86400
        labels: { severity: warning }
        annotations: { summary: 'Renew the TLS certificate, and send SIGHUP.' }
      - alert: TufguardUpstreamDown
        expr: tufguard_upstream_up == 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: 'What is signed still installs, and new packages do not.' }
      - alert: TufguardUpstreamChangedBytes
        expr: increase(tufguard_upstream_versions_total{event="changed"}[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: 'Upstream states other bytes for a signed version. The first ones are still served.' }
      - alert: TufguardQuotaNearlyUsed
        expr: tufguard_upstream_stored_bytes > 0.9 * tufguard_upstream_quota_bytes
        labels: { severity: warning }
        annotations: { summary: 'New packages will be refused. Raise upstream.quotaBytes.' }
      - alert: TufguardMalwareFeedDown
        expr: tufguard_malware_feed_up == 0
        for: 1h
        labels: { severity: warning }
        annotations: { summary: 'New malware is not being revoked.' }
